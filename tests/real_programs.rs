//! Real programs give the same output on the release library as on glibc.

mod support;

use support::*;

/// Runs `script` in `sh`, in an empty folder, on glibc and then on every backend.
fn same_as_on_glibc(program: &str, script: &str) {
    let run = |mut shell: std::process::Command| {
        let folder = tempfile::tempdir().unwrap();
        let output = succeeded(
            shell
                .args(["-ec", script])
                .env("ROOT", ROOT)
                .env("PYTHONMALLOC", "malloc")
                .current_dir(&folder),
        );
        (text(&output.stdout), text(&output.stderr))
    };
    let served = succeeded(preloaded(program, "STATS=json").arg("--version")).stderr;
    let served: serde_json::Value = serde_json::from_slice(&served).unwrap();
    assert!(served["tiers"]["slub"]["allocs"].as_u64() > Some(0), "{program} is not served");
    let expected = run(plain("sh"));
    assert!(!expected.0.is_empty());
    for settings in BACKENDS.into_iter().chain(["BACKEND=glibc", "DEBUG=FZP", "PROFILE=/dev/null"])
    {
        assert_eq!(run(preloaded("sh", settings)), expected, "{settings}");
    }
}

#[test]
fn python() {
    same_as_on_glibc(
        "/usr/bin/python3",
        r#"/usr/bin/python3 "$ROOT/tests/real/threads_and_children.py""#,
    );
}

#[test]
fn perl() {
    let script = r#"perl -e 'my %h; $h{$_ % 5003} .= "$_," for 1..100000; delete $h{$_ * 3} for 1..1000;
        if (!fork) { print scalar(keys %h), "\n"; exit } wait; print length($h{$_}), " " for sort keys %h'"#;
    same_as_on_glibc("perl", script);
}

#[test]
fn git() {
    let script = r#"export GIT_CONFIG_GLOBAL=/dev/null GIT_AUTHOR_DATE='@0 +0000' GIT_COMMITTER_DATE='@0 +0000'
        git init -q -b main .; cp -r "$ROOT/src" .
        for n in 1 2 3; do seq $n 7 20000 > numbers; git add .; git -c user.name=t -c user.email=t@example.com commit -qm $n; done
        git -c pack.threads=4 repack -adq; git fsck; git log --stat; git grep -c fn"#;
    same_as_on_glibc("git", script);
}

#[test]
fn parallel_sort() {
    same_as_on_glibc(
        "sort",
        "seq 400000 | rev > lines; sort --parallel=4 -S 40M lines | cksum; sort -n --parallel=4 -S 1M lines | cksum",
    );
}

#[test]
fn gcc() {
    same_as_on_glibc(
        "gcc",
        r#"gcc -O2 -I"$ROOT/cdylib/include" "$ROOT/examples/pool.c" -c -o pool.o; cksum pool.o"#,
    );
}

#[test]
fn gxx() {
    let script = r#"echo '#include <vector>
        int main() { std::vector<std::vector<int>> v(9, {1, 2}); v.resize(40); return v.size() != 40; }' > a.cc
        g++ -O1 a.cc; ./a.out; g++ -O1 -S a.cc -o -"#;
    same_as_on_glibc("g++", script);
}

#[test]
fn sqlite() {
    same_as_on_glibc(
        "sqlite3",
        r#"sed s/170000/20000/ "$ROOT/bench-programs/real/database.sql" | sqlite3 test.db"#,
    );
}

/// Debian's Redis links jemalloc, and reads its figures through `mallctl`.
#[test]
fn redis_has_true_figures_and_shrinks_on_request() {
    let script = r#"redis-server --port 0 --unixsocket socket --save '' --enable-debug-command yes >log &
        trap "kill $!" EXIT
        until redis-cli -s socket debug populate 300000 key 300 >/dev/null 2>&1; do sleep 0.05; done
        figures() { sleep 0.3; redis-cli -s socket info memory | tr -d '\r' | grep -E '^(used_memory|used_memory_rss|allocator_allocated):'; }
        figures; redis-cli -s socket memory malloc-stats; redis-cli -s socket flushall; redis-cli -s socket memory purge; figures"#;
    let folder = tempfile::tempdir().unwrap();
    let output = succeed(preloaded("sh", "").args(["-ec", script]).current_dir(&folder));
    assert!(output.contains("slubmalloc: statistics"), "{output}");
    let figures: Vec<f64> =
        output.lines().filter_map(|line| line.split_once(':')?.1.parse().ok()).collect();
    let [used, resident, allocated, _, resident_after, _] = figures[..] else { panic!("{output}") };
    assert!(
        used > 90e6 && (allocated / used - 1.0).abs() < 0.02 && resident < used + 25e6,
        "{output}"
    );
    assert!(resident_after < 18e6, "{output}");
}
