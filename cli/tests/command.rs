//! The command, as users run it.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

/// A folder to work in, which is also the home folder.
struct Home(tempfile::TempDir);

impl Home {
    fn new() -> Home {
        let home = Home(tempfile::tempdir().unwrap());
        std::fs::create_dir(home.path("bin")).unwrap();
        // Through `cp`: a file that this process has open for writing may not be executed.
        home.shell(&format!("cp '{}' bin", env!("CARGO_BIN_EXE_slubmalloc")));
        home
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn try_shell(&self, script: &str) -> Output {
        let path = format!("{}:{}", self.path("bin").display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("sh");
        shell
            .args(["-ec", script])
            .current_dir(&self.0)
            .env("HOME", self.0.path())
            .env("PATH", path);
        shell.env_remove("XDG_DATA_HOME").output().unwrap()
    }

    /// Standard output and then standard error.
    #[track_caller]
    fn expect(&self, status: i32, script: &str) -> String {
        let output = self.try_shell(script);
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(status), "{script}: {text}");
        text
    }

    #[track_caller]
    fn shell(&self, script: &str) -> String {
        self.expect(0, script)
    }
}

#[test]
fn run_serves_the_program_with_the_chosen_settings() {
    let home = Home::new();
    let report: serde_json::Value = serde_json::from_str(
        &home.shell("slubmalloc run --backend SLOB --stats=json -- ls >/dev/null"),
    )
    .unwrap();
    assert!(report["backend"] == "slob" && report["tiers"]["slob"]["allocs"].as_u64() > Some(0));
    let variables = home
        .shell("LD_PRELOAD=libm.so.6 slubmalloc run --debug --leaks --profile p --limit 1G env > all; grep -E '^(SLUB|LD_P)' all");
    let profile = format!("SLUBMALLOC_PROFILE={}\n", home.path("p").display());
    for line in [
        "libslubmalloc.so:libm.so.6\n",
        "SLUBMALLOC_DEBUG=FZPU\n",
        "SLUBMALLOC_LEAKS=1\n",
        "SLUBMALLOC_LIMIT=1G\n",
        &profile,
    ] {
        assert!(variables.contains(line), "{line} is not in {variables}");
    }
}

#[test]
fn arguments_signals_and_the_status_pass_through() {
    let home = Home::new();
    assert_eq!(
        home.shell(r#"slubmalloc run -- printf '[%s]' --stats '' 'a b' -- "$(printf '\377')""#),
        "[--stats][][a b][--][\u{fffd}]"
    );
    home.expect(42, "slubmalloc run -- sh -c 'exit 42'");
    assert_eq!(
        home.try_shell("exec slubmalloc run -- sh -c 'kill -USR1 $$'").status.signal(),
        Some(10)
    );
    for setup in ["true", "trap '' PIPE"] {
        let show = |prefix| {
            home.shell(&format!("{setup}; {prefix} grep -E '^Sig(Ign|Blk)' /proc/self/status"))
        };
        assert_eq!(show("slubmalloc run --"), show(""));
    }
    home.expect(127, "slubmalloc run -- no-such-program");
    home.expect(126, "touch data; slubmalloc run -- ./data");
}

#[test]
fn it_says_when_preloading_cannot_work() {
    let home = Home::new();
    home.shell(r#"echo 'int main(void) { return 0; }' > a.c; gcc a.c -static -o static; gcc a.c -o other; gcc a.c -o setuid
        gcc a.c -Wl,--dynamic-linker=/lib/ld-musl-x86_64.so.1 -o musl
        printf '\363\0' | dd of=other bs=1 seek=18 conv=notrunc; echo '#!./static' > script; chmod +x script"#);
    let mut cases = vec![
        ("static", "statically linked"),
        ("script", "statically linked"),
        ("musl", "another libc"),
        ("other", "another architecture"),
    ];
    if std::os::unix::fs::chown(home.path("setuid"), Some(65534), None).is_ok() {
        std::fs::set_permissions(home.path("setuid"), std::fs::Permissions::from_mode(0o4755))
            .unwrap();
        cases.push(("setuid", "set-user-ID"));
    }
    for (program, reason) in cases {
        assert!(
            home.expect(125, &format!("slubmalloc run -- ./{program}")).contains(reason),
            "{program}"
        );
    }
}

#[test]
fn the_library_is_found_beside_the_command_even_under_an_awkward_path() {
    let home = Home::new();
    let unpacked = home.shell("slubmalloc path");
    assert!(Path::new(unpacked.trim()).starts_with(home.path(".local/share/slubmalloc")));
    home.shell(r#"for folder in plain 'a b' a:b; do mkdir "$folder"; cp bin/slubmalloc "$(slubmalloc path)" "$folder"; done"#);
    assert_eq!(
        Path::new(home.shell("plain/slubmalloc path").trim()),
        home.path("plain/libslubmalloc.so")
    );
    for command in ["'a b'/slubmalloc", "./a:b/slubmalloc"] {
        assert!(
            home.shell(&format!("{command} run --stats -- /bin/true"))
                .starts_with("slubmalloc: statistics")
        );
    }
}

#[test]
fn compare_measures_and_flags_a_failure() {
    let home = Home::new();
    let program = r#"sh -c 'read -r line; [ "$line$SLUBMALLOC_BACKEND" != "textslob" ] || { echo broke >&2; exit 3; }'"#;
    let options = "--runs 3 --with hybrid,slob --add '<a&b>=empty.so' --input in --json out.json --svg out.svg";
    let output = home.shell(&format!("echo text > in; gcc -shared -x c /dev/null -o empty.so; slubmalloc compare {options} -- {program} 2>/dev/null"));
    assert!(output.contains("FAILED on slob: exit status: 3: broke"), "{output}");
    assert!(output.contains("FAILED on <a&b>: does not serve the program"), "{output}");
    home.shell(output.lines().last().unwrap());
    let results = slubmalloc_measure::Results::load(&home.path("out.json")).unwrap();
    for name in ["hybrid", "glibc"] {
        let runs = &results.rows[0].cell(name).unwrap().runs;
        assert!(
            runs.len() == 3 && runs.iter().all(|run| run.seconds > 0.0 && run.peak_rss_kib > 100)
        );
    }
    assert!(std::fs::read_to_string(home.path("out.svg")).unwrap().contains("&lt;a&amp;b&gt;"));
    assert!(
        home.expect(1, "slubmalloc compare --with hybrid -- false").contains("no result on glibc")
    );
    assert!(home.expect(1, "slubmalloc compare --with hybrd -- true").contains("there are hybrid"));
}

#[test]
fn there_is_help_with_examples_completions_and_a_manual() {
    let home = Home::new();
    for command in ["", "run", "compare"] {
        assert!(
            home.shell(&format!("slubmalloc {command} --help")).contains("Examples:\n  slubmalloc")
        );
    }
    assert!(
        home.shell("slubmalloc completions bash | tee script | bash -n; cat script")
            .contains("--backend")
    );
    assert!(home.shell("slubmalloc man").contains(".TH slubmalloc 1"));
}
