//! The walk-throughs of `docs/troubleshooting.md`.

mod home;

use home::{Home, assert_in_order};

const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/programs");
/// A real program that holds 20,000 values of 1,000 bytes and a separate heap, makes the file `ready`, and waits.
const SERVER: &str = r#"/usr/bin/python3 -c 'import ctypes, time
ctypes.CDLL(None).prctl(0x59616d61, ctypes.c_long(-1))  # Lets a sibling read it, under Yama.
sessions = [bytes(1000 - 33) for _ in range(20000)]
if create := getattr(ctypes.CDLL(None), "slm_heap_create", None):
    create.restype = ctypes.c_void_p
    ctypes.CDLL(None).slm_heap_malloc(ctypes.c_void_p(create(b"tenant", 1 << 20)), 300000)
open("ready", "w"); time.sleep(60)'"#;
const UNTIL_READY: &str = r#"trap "kill $! 2>/dev/null || true" EXIT; until [ -s ready ] || [ -e ready -a -z "$SAYS" ]; do kill -0 $!; sleep 0.02; done"#;

#[test]
fn top_shows_where_a_running_servers_memory_is() {
    let home = Home::new();
    let script = format!(
        "slubmalloc run -- {SERVER} &\n{UNTIL_READY}; slubmalloc top --json $! > json; slubmalloc top --once $!"
    );
    let screen = home.shell(&script);
    assert_in_order(
        &screen,
        &[
            "backend hybrid",
            "live",
            "cached",
            "resident",
            "ALLOCS/s",
            "NAME\n  19.",
            "\"tenant\", limit 1",
        ],
    );
    assert!(
        screen.split_once("NAME\n").unwrap().1.lines().next().unwrap().ends_with("slub-1024"),
        "{screen}"
    );
    let report: serde_json::Value = serde_json::from_str(&home.shell("cat json")).unwrap();
    let bytes = |key: &str| report["bytes"][key].as_f64().unwrap();
    // The values are written to. Some 2.5 MB are not: most of a slab for each size, and the tenant's block.
    let (values, in_memory) = (20_000.0 * 1024.0, bytes("kernel_resident"));
    assert!(bytes("allocated") > values && in_memory > values, "{report}");
    assert!(in_memory <= bytes("process_anonymous"), "{report}");
    assert!((0.0..4e6).contains(&(bytes("resident") - in_memory)), "{report}");
    assert_in_order(&home.shell("slubmalloc explain json"), &["live", "slub-1024"]);
}

#[test]
fn top_says_why_it_cannot_and_survives_nonsense() {
    let home = Home::new();
    assert!(home.expect(1, "exec slubmalloc top --once 4194305").contains("there is no process"));
    let stranger = home.expect(1, &format!("{SERVER} &\n{UNTIL_READY}; slubmalloc top --once $!"));
    assert!(stranger.contains("does not run on slubmalloc"), "{stranger}");
    let nobody = "[ $(id -u) != 0 ] || { chmod 755 .; as='setpriv --reuid 65534'; }; $as bin/slubmalloc top --once 1";
    assert!(home.expect(1, nobody).contains("permission to read process 1 is denied"));
    home.shell(&format!("gcc -O1 -fno-builtin {PROGRAMS}/scrambled.c -o scrambled"));
    for seed in 0..12 {
        let script = format!(
            "rm -f ready; SAYS=1; slubmalloc run -- ./scrambled {seed} > ready &\n{UNTIL_READY}"
        );
        let output = home.shell(&format!("{script}; slubmalloc top --json $! || [ $? = 1 ]"));
        let expected = if seed == 0 {
            ["another version"; 2]
        } else {
            ["{\"format_version\":1", "make no sense"]
        };
        assert!(expected.iter().any(|words| output.contains(words)), "{seed}: {output}");
    }
}

#[test]
fn a_profile_on_a_signal_names_who_holds_the_memory() {
    let home = Home::new();
    let run = "slubmalloc run --profile heap.%n.prof --signal USR2 --";
    home.shell(&format!("{run} {SERVER} &\n{UNTIL_READY}; kill -USR2 $!; until [ -s heap.1.prof ]; do sleep 0.02; done; kill $!; wait"));
    let listing = home.shell("test -s heap.2.prof; slubmalloc explain heap.1.prof --svg heap.svg");
    assert_in_order(
        &listing,
        &["MiB live in", "allocated by:\n    #0 ", "_PyEval_EvalFrameDefault"],
    );
    for saved in ["tr '\\n' '\\r'", "sed 's/$/\\r/'", "iconv -t UTF-16"] {
        assert_eq!(home.shell(&format!("{saved} < heap.1.prof | slubmalloc explain")), listing);
    }
    assert_in_order(&home.shell("cat heap.svg"), &["<svg", "_PyEval_EvalFrameDefault"]);
}

#[test]
fn the_peak_of_a_program_that_has_freed_it() {
    let home = Home::new();
    let query = "'create table t as select zeroblob(3000) from generate_series(1, 10000)'";
    let listing = home.shell(&format!("slubmalloc run --profile-peak peak.prof -- sqlite3 :memory: {query}; slubmalloc explain peak.prof"));
    let mebibytes: f64 = listing.split(' ').nth(1).unwrap().parse().unwrap();
    assert!((20.0..70.0).contains(&mebibytes), "{listing}");
    assert_in_order(&listing, &["MiB live in", "sqlite3_step"]);
}

#[test]
fn leaks_of_a_server_that_is_stopped() {
    let home = Home::new();
    let report = home.shell(&format!("slubmalloc run --leaks --output leaks.txt -- {SERVER} &\n{UNTIL_READY}; kill $!; wait; slubmalloc explain leaks.txt"));
    assert_in_order(
        &report,
        &[
            "still live",
            "20000000 bytes in 20000 blocks",
            "_PyEval_EvalFrameDefault",
            "smaller stacks",
        ],
    );
}

#[test]
fn a_limit_stops_a_program_with_a_report() {
    let report = Home::new().expect(1, &format!("slubmalloc run --limit 16M -- {SERVER}"));
    assert_in_order(
        &report,
        &["out of memory: 1000 bytes wanted", "statistics of process", "MemoryError"],
    );
}

#[test]
fn corruption_is_explained_down_to_the_line_from_a_separate_debug_file() {
    let home = Home::new();
    home.shell(&format!(
        "g++ -O1 -g {PROGRAMS}/names.cc -o 'my \"names\"'; mkdir .debug; objcopy --only-keep-debug my* .debug/names.debug
        objcopy --strip-all --add-gnu-debuglink=.debug/names.debug my*"
    ));
    let line_of = |mark: &str| {
        format!(
            "names.cc:{}",
            home.shell(&format!("grep -n '// {mark}$' {PROGRAMS}/names.cc | cut -d: -f1")).trim()
        )
    };
    let (short, freed, late) = (line_of("too short"), line_of("freed"), line_of("read too late"));
    let overflow = home.shell("slubmalloc run --debug -- ./my* Ada 2>&1 | slubmalloc explain");
    let greet = "people::greet(char const*, bool) at ";
    let allocated = [
        "allocated by:\n    #0 people::Name::Name(char const*, unsigned long) at ",
        &short,
        " (inlined)\n    #1 ",
        greet,
        "#2 main at ",
    ];
    assert_in_order(
        &overflow,
        &[&["write past the end", "found by:\n    #0 ", greet, &freed], &allocated[..]].concat(),
    );
    let stale =
        home.shell("slubmalloc run --guard 5000 -- ./my* Ada late 2>&1 | slubmalloc explain");
    assert_in_order(
        &stale,
        &["use after free", &late, "allocated by:", &short, "freed by:", &freed],
    );
    assert!(home.expect(1, "slubmalloc explain missing.txt").contains("cannot read missing.txt"));
    assert!(home.expect(1, "echo hello | slubmalloc explain").contains("no report"));
}
