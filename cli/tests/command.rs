//! The command, as users run it.

mod home;

use home::Home;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;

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
        gcc a.c -Wl,--dynamic-linker=/lib/ld-uClibc.so.0 -o uclibc
        printf '\363\0' | dd of=other bs=1 seek=18 conv=notrunc; echo '#!./static' > script; chmod +x script"#);
    let mut cases = vec![
        ("static", "statically linked"),
        ("script", "statically linked"),
        ("uclibc", "another libc"),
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
fn run_names_our_equivalents_of_the_peers_settings() {
    let variables =
        "MALLOC_CONF=dirty_decay_ms:5000,lg_prof_sample:17,tcache:false MIMALLOC_SHOW_STATS=On";
    let notes = Home::new().shell(&format!("{variables} slubmalloc run -- true"));
    let expected = [
        "dirty_decay_ms:5000 in MALLOC_CONF has no effect; use SLUBMALLOC_PURGE_DELAY=5000ms",
        "use SLUBMALLOC_PROFILE_INTERVAL=131072",
        "tcache:false in MALLOC_CONF has no effect, and no equivalent",
        "MIMALLOC_SHOW_STATS=On has no effect; use SLUBMALLOC_STATS=text",
    ];
    assert!(
        expected.iter().all(|line| notes.contains(line)) && notes.lines().count() == 4,
        "{notes}"
    );
}

#[test]
fn a_program_on_musl_is_run_and_compared() {
    let home = Home::new();
    home.shell(r#"echo 'int main(void) { for (int i = 0; i < 1000; i++) free(malloc(i)); }' > a.c
        musl-gcc -fno-builtin -include stdlib.h a.c -o program; echo 'void missing(void); void call(void) { missing(); }' | gcc -xc -shared -fPIC - -o bad.so"#);
    assert!(home.shell("slubmalloc run --stats -- ./program").contains("backend hybrid"));
    let table =
        home.shell("slubmalloc compare --runs 3 --with hybrid --add bad=bad.so -- ./program");
    assert!(
        table.contains("to musl") && table.contains("| hybrid ") && !table.contains("glibc"),
        "{table}"
    );
    assert!(table.contains("FAILED on bad: does not serve"), "{table}");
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
fn in_turns_one_copy_runs_at_a_time_and_none_is_left_stopped() {
    let home = Home::new();
    // Each copy of a measured run writes its process id again and again.
    let program = r#"sh -c '[ -z "$LD_DEBUG" ] || exit 0; [ "$SLUBMALLOC_BACKEND" != slab ] || exit 3
        i=0; while [ $i -lt 30000 ]; do echo $$; i=$((i + 1)); done >> ids'"#;
    let options = "--turns --runs 3 --with hybrid,slub,slob,slab --json out.json";
    let output = home.shell(&format!("slubmalloc compare {options} -- {program} 2>/dev/null"));
    assert!(output.contains("FAILED on slab: exit status: 3") && output.contains(" ±"), "{output}");
    let row = &slubmalloc_measure::Results::load(&home.path("out.json")).unwrap().rows[0];
    assert!(row.in_turns && row.by_rounds("slob", "hybrid").is_some());
    assert!(
        ["glibc", "hybrid", "slub", "slob"]
            .iter()
            .all(|name| row.cell(name).unwrap().runs.len() == 3)
    );
    // One after another, the ids would change once for each copy; side by side, all the time.
    let count = |command: &str| home.shell(command).trim().parse::<usize>().unwrap();
    let (copies, changes) = (count("sort -u ids | wc -l"), count("uniq ids | wc -l"));
    assert!(
        copies == 15 && changes > copies && changes < 30000,
        "{copies} copies, {changes} changes"
    );

    let endless = r#"sh -c '[ -n "$LD_DEBUG" ] || { echo $$ >> spinners; while :; do :; done; }'"#;
    let output = home
        .expect(1, &format!("slubmalloc compare --turns --with hybrid --timeout 1 -- {endless}"));
    assert!(output.contains("timed out"), "{output}");
    assert_eq!(
        home.shell("for id in $(cat spinners); do [ ! -e /proc/$id ] || echo $id; done"),
        ""
    );
    assert!(
        home.expect(2, "slubmalloc compare --turns --prepare true -- true").contains("--prepare")
    );
}

#[test]
fn there_is_help_with_examples_completions_and_a_manual() {
    let home = Home::new();
    for command in ["", "run", "compare", "top", "explain"] {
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

#[test]
fn a_bad_flag_starts_nothing() {
    let home = Home::new();
    for (flags, reason) in [
        ("--limit junk", "a size from 1 MiB"),
        ("--limit 1,5G", "a comma"),
        ("--debug=X", "FZPUT"),
        ("--guard=-1", "a whole number"),
        ("--signal KILL", "can be caught"),
        ("--profile ''", "empty"),
        ("--output nowhere/log", "no folder nowhere"),
    ] {
        let output = home.expect(2, &format!("slubmalloc run {flags} -- touch started"));
        assert!(output.contains(reason) && !home.path("started").exists(), "{output}");
    }
    let script = "mkdir 100%p; cd 100%p; slubmalloc run --signal USR2 --output log -- sh -c 'cd /; kill -USR2 $$'; cat log";
    assert!(home.shell(script).starts_with("slubmalloc: statistics"));
}

#[test]
fn compare_uses_redirected_input_a_shell_line_and_preparation() {
    let home = Home::new();
    let compare = "slubmalloc compare --runs 3 --with hybrid";
    home.shell(&format!(
        "echo text > in; {compare} -- grep text < in; echo text | {compare} -- grep text"
    ));
    assert!(home.expect(1, &format!("{compare} --input in -- cat < in")).contains("choose one"));
    let output = home.shell(&format!(
        "SLUBMALLOC_PURGE_DELAY=0 {compare} --prepare 'touch made' 'rm made && echo run >> runs'"
    ));
    assert!(output.contains("SLUBMALLOC_PURGE_DELAY=0 is in the environment"), "{output}");
    assert!(output.contains("sh -c 'rm made && echo run >> runs'\n"), "{output}");
    assert_eq!(home.shell("wc -l < runs"), "8\n");
    let output =
        home.expect(1, "slubmalloc compare -- sh -c 'echo no such table >&2; exit 1' 2>/dev/null");
    assert_eq!(output, "FAILED on glibc: exit status: 1: no such table\n");
}

#[test]
fn compare_keeps_its_results_on_an_interrupt() {
    let home = Home::new();
    let program = "sh -c 'echo >> runs; [ $(wc -l < runs) -lt 7 ] || kill -INT $PPID'";
    let output =
        home.expect(1, &format!("slubmalloc compare --with hybrid --json out.json -- {program}"));
    assert!(output.contains("interrupted after 2 of 7") && output.contains("| hybrid"), "{output}");
    let results = slubmalloc_measure::Results::load(&home.path("out.json")).unwrap();
    assert_eq!(results.rows[0].cell("hybrid").unwrap().runs.len(), 2);
}
