//! The walk-throughs of `docs/troubleshooting.md` that start from a process which is already running.

mod home;

use home::{Home, assert_in_order};
use serde_json::Value;
use std::io::Read;

const SERVICE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/programs/service.c");

/// Runs `script` beside the service, whose id is `$P`. That is started by `start`, and logs to `log`.
fn beside(home: &Home, start: &str, script: &str) -> String {
    home.shell(&format!(
        r#"[ -e service ] || gcc -g -O1 -fno-builtin -pthread {SERVICE} -o service
        : > log; {start} >> log 2>&1 & P=$!
        trap 'kill -9 $P 2>/dev/null || true' EXIT
        await() {{ n=0; until eval "$1"; do [ $((n += 1)) -lt 1000 ] || {{ echo "never: $1"; cat log; exit 1; }}; sleep 0.02; done; }}
        said() {{ await "[ \$(grep -c '$1' log) -ge ${{2:-1}} ]"; }}
        status() {{ "$@" 2>&1 && echo "status 0" || echo "status $?"; }}
        said ready
        {script}"#
    ))
}

const PLAIN: &str = "slubmalloc run -- ./service";

fn json(home: &Home, name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(home.path(name)).unwrap()).unwrap()
}

#[test]
fn profile_finds_who_is_leaking_and_turns_sampling_off_again() {
    let home = Home::new();
    let text = beside(
        &home,
        PLAIN,
        "slubmalloc profile $P --seconds 1 --output heap.prof; slubmalloc set $P",
    );
    assert_in_order(
        &text,
        &[
            "live in",
            "(100%)",
            "#0 remember_session at",
            "service.c:",
            "#1 cache",
            "sampling is off",
        ],
    );
    assert!(!text.contains("load_configuration") && !text.contains("serve_request"), "{text}");
    assert_in_order(
        &home.shell("slubmalloc explain heap.prof --by thread"),
        &["(100%)", "by thread cache \"1\"", "remember_session"],
    );
    assert!(home.shell("google-pprof --text service heap.prof").contains("remember_session"));
}

#[test]
fn sampling_ends_after_an_interrupt_a_kill_and_two_commands_at_once() {
    let script = r#"is() { await "slubmalloc set $P | grep -q 'sampling is $1'"; }
        slubmalloc profile $P --seconds 50 --output early.prof > /dev/null & is on; kill -INT $!; wait $!
        slubmalloc set $P | grep sampling; head -c 13 early.prof
        slubmalloc profile $P --seconds 1 & is on; kill -9 $!; is off
        slubmalloc profile $P --seconds 50 > long & long=$!; is on
        all=; for i in 1 2 3 4 5 6; do slubmalloc profile $P --seconds 0.5 > short$i 2>&1 & all="$all $!"; done
        for one in $all; do wait $one; done
        slubmalloc set $P | grep sampling; kill -INT $long; wait $long; slubmalloc set $P | grep sampling
        grep -l remember_session long short? | wc -l"#;
    let text = beside(&Home::new(), PLAIN, script);
    assert_in_order(&text, &["is off", "heap profile:", "is on", "is off", "7\n"]);
}

#[test]
fn two_profiles_show_what_has_grown() {
    let home = Home::new();
    let script = "slubmalloc profile $P --keep --seconds 0.5 -o earlier > /dev/null 2>&1
        slubmalloc profile $P --seconds 1 -o later > /dev/null 2>&1; slubmalloc set $P | grep sampling
        slubmalloc set $P PROFILE=0 | grep sampling
        slubmalloc explain --base earlier later --svg grown.svg --pprof grown.pb.gz; slubmalloc explain --base later earlier";
    let text = beside(&home, PLAIN, script);
    assert_in_order(
        &text,
        &[
            "is on",
            "is off",
            "more live than in the base",
            "  +",
            "remember_session",
            "less live",
            "  -",
        ],
    );
    assert_in_order(&home.shell("cat grown.svg"), &["Growth in bytes live", "remember_session"]);
    assert_eq!(
        home.shell("slubmalloc explain --base later later"),
        "The profiles do not differ.\n"
    );
    let mut message = Vec::new();
    flate2::read::GzDecoder::new(std::fs::File::open(home.path("grown.pb.gz")).unwrap())
        .read_to_end(&mut message)
        .unwrap();
    assert_in_order(
        &String::from_utf8_lossy(&message),
        &["inuse_space", "remember_session", "service.c", "thread", "cache"],
    );
}

#[test]
fn symbols_come_from_the_processs_own_file_system() {
    let home = Home::new();
    if !home.try_shell("unshare -rm true").status.success() {
        return eprintln!("skipped: no private mounts");
    }
    let start = r#"mkdir -p app "image$PWD/app"; cp service "image$PWD/app"
        unshare -rm sh -c 'mount -t tmpfs none app; cp service app; exec slubmalloc run -- app/service'"#;
    let text = beside(&home, start, "slubmalloc profile $P --seconds 0.5 -o heap.prof");
    assert!(text.contains("#0 remember_session at"), "{text}");
    assert!(!home.shell("slubmalloc explain heap.prof").contains("remember_session"));
    assert!(
        home.shell("slubmalloc explain --root image heap.prof").contains("#0 remember_session at")
    );
}

#[test]
fn top_shows_each_threads_rate() {
    let text = beside(&Home::new(), PLAIN, "slubmalloc top --once --threads $P");
    let rows: Vec<Vec<_>> = text
        .split_once("CACHED  NAME\n")
        .unwrap()
        .1
        .lines()
        .map(|row| row.split_whitespace().collect())
        .collect();
    let rates = |name: &str| {
        rows.iter()
            .find(|row| row[5] == name)
            .map(|row| [1, 2].map(|at| row[at].parse::<f64>().unwrap()))
            .unwrap()
    };
    let ([allocs, frees], steady) = (rates("cache"), rates("steady"));
    assert!(rows.len() == 2 && frees > 0.0 && (allocs / frees - 2.0).abs() < 0.2, "{text}");
    assert!(steady[0] > 0.0 && (steady[0] / steady[1] - 1.0).abs() < 0.1, "{text}");
}

#[test]
fn settings_change_all_together_or_not_at_all() {
    let script = "slubmalloc set $P; echo then; slubmalloc set $P purge_delay=10s SLUBMALLOC_LIMIT=64M PROFILE_INTERVAL=64k
        for bad in GUARD=5k BACKEND=slob NONSENSE=1 LIMIT; do status slubmalloc set $P PURGE_DELAY=0 $bad; done
        slubmalloc set $P; touch fill; said ^freed; touch fill; said ^freed 2
        slubmalloc set $P LIMIT=none PURGE_DELAY=never; touch fill; said ^freed 3; slubmalloc trim $P; cat log";
    let text = beside(&Home::new(), "slubmalloc run -- ./service steady", script);
    let refusals = [
        "such as 5000",
        "status 1",
        "BACKEND cannot change",
        "status 1",
        "is no setting",
        "has no value",
    ];
    assert_in_order(
        &text,
        &[
            "DELAY=auto",
            "LIMIT=none",
            "GUARD=0",
            "INTERVAL=512k",
            "then",
            "DELAY=10s",
            "LIMIT=64M",
            "INTERVAL=64k",
        ],
    );
    assert_in_order(
        &text,
        &[&refusals[..], &["DELAY=10s", "DELAY=never", "has returned 20"]].concat(),
    );
    // 20 MiB were live before the limit came.
    assert_in_order(
        &text,
        &["out of memory", "filled 4", "out of memory", "filled 4", "filled 200"],
    );
}

#[test]
fn a_guard_that_is_turned_on_late_catches() {
    let script =
        "slubmalloc set $P GUARD=5000; slubmalloc set $P GUARD=0; slubmalloc set $P GUARD=1000
        touch read-freed; said 'freed by'; slubmalloc explain log";
    let text = beside(&Home::new(), PLAIN, script);
    assert_in_order(&text, &["use after free (", "#0 obey", "allocated by"]);
}

#[test]
fn a_request_to_an_idle_process_stands_or_is_withdrawn_as_the_command_says() {
    let script = r#"status slubmalloc set $P PURGE_DELAY=1s & first=$!; status slubmalloc profile $P --seconds 0.1; wait $first
        status slubmalloc set $P PURGE_DELAY=2s; slubmalloc set $P; slubmalloc top --once $P
        touch wake; await "slubmalloc set $P | grep -q DELAY=2s"; slubmalloc set $P"#;
    let text = beside(&Home::new(), "slubmalloc run -- ./service idle", script);
    assert_in_order(
        &text,
        &[
            "is withdrawn",
            "still stands",
            "status 3",
            "DELAY=auto",
            "backend hybrid",
            "DELAY=2s",
            "is off",
        ],
    );
}

#[test]
fn another_build_of_the_library_is_asked_and_says_what_it_cannot_do() {
    let home = Home::new();
    let mut library = std::fs::read(home.shell("slubmalloc path").trim()).unwrap();
    let mut replace = |from: &[u8], to: &[u8]| {
        let at = library.windows(from.len()).position(|bytes| bytes == from).unwrap();
        library[at..][..to.len()].copy_from_slice(to);
        std::fs::write(home.path("other.so"), &library).unwrap();
    };
    replace(&allocator::c::tools::FINGERPRINT.to_ne_bytes(), b"another!");
    let script = "slubmalloc top --once $P; slubmalloc top --once --threads $P; slubmalloc profile $P --seconds 0.5; slubmalloc set $P GUARD=9999";
    let text = beside(&home, "LD_PRELOAD=$PWD/other.so ./service", script);
    assert_in_order(
        &text,
        &["backend hybrid", "slob (medium", "THREAD", "steady", "remember_session", "GUARD=9999"],
    );
    let idle =
        beside(&home, "LD_PRELOAD=$PWD/other.so ./service idle", "status slubmalloc top --once $P");
    assert_in_order(&idle, &["another version", "makes none", "status 1"]);
    replace(b"slub-ctl\0\0", b"no-mail!");
    let older = beside(&home, "LD_PRELOAD=$PWD/other.so ./service", "status slubmalloc trim $P");
    assert_in_order(
        &older,
        &["from before running processes could be profiled or changed", "status 1"],
    );
}

#[test]
fn the_statistics_are_graphed_without_any_rights() {
    let home = Home::new();
    let start = "SLUBMALLOC_STATS=prometheus SLUBMALLOC_STATS_EVERY=100ms SLUBMALLOC_OUTPUT=heap.prom slubmalloc run --limit 100M --guard 5000 -- ./service idle";
    let script = r#"await '[ -e heap.prom ]'; exec 3< heap.prom; first=$(stat -c %i heap.prom); await '[ $(stat -c %i heap.prom) != $first ]'
        touch wake fill; said ^freed; await 'grep -q "failed_calls_total.* 1$" heap.prom'
        promtool check metrics < heap.prom; slubmalloc top --once --prometheus $P | promtool check metrics; promtool check metrics <&3
        kill $P; wait $P || true; cat heap.prom; ls"#;
    let text = beside(&home, start, script);
    assert_in_order(
        &text,
        &[
            "slubmalloc_allocated_bytes{program=\"steady\",pid=",
            "limit_bytes{",
            " 104857600\n",
            "guard_rate{",
            " 5000\n",
        ],
    );
    assert!(
        text.matches("# TYPE slubmalloc_info").count() == 1 && !text.contains(".tmp"),
        "{text}"
    );
    assert!(home.shell("cat log").contains("out of memory"));
}

#[test]
fn the_soft_limit_warns_each_time_and_fails_no_call() {
    let home = Home::new();
    // Without cgroups in sight, it is held against the process alone.
    let alone = "unshare -rm sh -c 'mount -t tmpfs none /sys/fs/cgroup; exec \"$@\"' sh";
    if !home.try_shell(&format!("{alone} true")).status.success() {
        return eprintln!("skipped: no private mounts");
    }
    let start = format!(
        "SLUBMALLOC_SOFT_LIMIT=150M SLUBMALLOC_PURGE_DELAY=never {alone} slubmalloc run --profile heap.%n -- ./service steady"
    );
    let script = r#"touch map; said SOFT_LIMIT; touch fill; said ^freed; slubmalloc top --json $P > above; slubmalloc top --once $P
        touch unmap; await "! slubmalloc set $P | grep -q above"; touch map; said SOFT_LIMIT 2; await '[ -e heap.2 ]'
        slubmalloc top --json $P > again; slubmalloc explain heap.1; cat log"#;
    let text = beside(&home, &start, script);
    assert_in_order(
        &text,
        &[
            "RSS in all",
            "Most of that is not ours: 20",
            "caching nothing",
            "load_configuration",
            "resident memory is ",
            "filled 200",
        ],
    );
    // The warning may come while the mapping is still being filled.
    let reported = text.split("resident memory is ").nth(1).unwrap().split(' ').next().unwrap();
    assert!((150 << 20..240 << 20).contains(&reported.parse::<u64>().unwrap()), "{text}");
    let (above, again) = (json(&home, "above"), json(&home, "again"));
    assert!(
        above["bytes"]["resident"].as_u64() < Some(25 << 20)
            && above["limits"]["soft_limit_passed"] == 1,
        "{above}"
    );
    assert!(
        again["limits"]["soft_limit_passed"] == 2 && again["limits"]["failed_calls"] == 0,
        "{again}"
    );
}

#[test]
fn the_soft_limit_is_held_against_the_cgroups_working_set() {
    let home = Home::new();
    if !home.try_shell("unshare -rm true").status.success() {
        return eprintln!("skipped: no private mounts");
    }
    let start = r#"mkdir -p group; echo 1000000000 > group/memory.max; echo 900000000 > group/memory.current; echo inactive_file 500000000 > group/memory.stat
        unshare -rm sh -c 'library=$(slubmalloc path); mount -t tmpfs none /proc; mkdir /proc/self; echo 0::/ > /proc/self/cgroup
            echo "30 20 0:26 / $PWD/group rw - cgroup2 none rw" > /proc/self/mountinfo
            SLUBMALLOC_SOFT_LIMIT=50% LD_PRELOAD=$library exec ./service idle'"#;
    let text = beside(
        &home,
        start,
        "sleep 0.3; cat log; echo then; echo inactive_file 300000000 > stat; mv stat group/memory.stat; said SOFT_LIMIT; cat log",
    );
    assert_in_order(
        &text,
        &["ready\nthen", "SOFT_LIMIT=500000000: the cgroup's working set is 600000000"],
    );
}

#[test]
fn pages_that_were_only_read_do_not_count() {
    let home = Home::new();
    beside(
        &home,
        "slubmalloc run -- ./service steady",
        "touch read-zeroes; said 'read$'; slubmalloc top --json $P > report",
    );
    let bytes = &json(&home, "report")["bytes"];
    assert!(
        bytes["allocated"].as_u64() > Some(200 << 20)
            && bytes["kernel_resident"].as_u64() < Some(30 << 20),
        "{bytes}"
    );
}

#[test]
fn the_right_to_trace_is_enough_for_another_users_process() {
    let home = Home::new();
    let tracer = "setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps +sys_ptrace --ambient-caps +sys_ptrace";
    if !home.try_shell(&format!("chmod 755 .; {tracer} bin/slubmalloc --version")).status.success()
    {
        return eprintln!("skipped: cannot become another user");
    }
    let script = format!(
        "for what in 'top --once' trim 'profile --seconds 0.5'; do {tracer} bin/slubmalloc $what $P; done"
    );
    assert_in_order(
        &beside(&home, PLAIN, &script),
        &["backend hybrid", "has returned", "remember_session"],
    );
}

#[test]
fn compare_drives_a_server_and_shows_its_memory_after_settling() {
    let home = Home::new();
    let load = r#"redis-benchmark -s socket -q -t set -n 3000 -r 100000 -d 20000 && redis-cli -s socket flushall && echo $SERVER_PID >> servers"#;
    let server = "redis-server --port 0 --unixsocket socket --save ''";
    let table = home.shell(&format!("slubmalloc compare --runs 3 --with hybrid --load '{load}' --settle 100ms --json out.json --svg out.svg -- {server}"));
    assert_in_order(
        &table,
        &["load's time", "server's CPU", "peak RSS", "settled RSS", "| hybrid ", "redis-server"],
    );
    for cell in json(&home, "out.json")["rows"][0]["cells"].as_array().unwrap() {
        let (run, figure) = (&cell["runs"][2], |value: &Value| value.as_f64().unwrap());
        let settled = figure(&run["reported"]["settled_rss_kib"]);
        assert!(
            figure(&run["peak_rss_kib"]) > 50e3
                && settled > 1e3
                && figure(&run["reported"]["server_cpu_seconds"]) > 0.0,
            "{cell}"
        );
    }
    assert!(home.shell("cat out.svg").contains("Settled RSS"));
    assert_eq!(
        home.shell("for pid in $(cat servers); do [ ! -e /proc/$pid ]; done; wc -l < servers"),
        "8\n"
    );
    assert!(
        home.expect(1, &format!("slubmalloc compare --load false -- {server}"))
            .contains("--load failed")
    );
    assert!(
        home.expect(1, "slubmalloc compare --load true -- true")
            .contains("must stay in the foreground")
    );
}
