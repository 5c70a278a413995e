//! The real programs and servers, and their inputs.

use crate::builder::{Builder, SOURCES, run};
use crate::workloads::{LIFE, REAL, Workload};
use anyhow::Result;
use slubmalloc_measure::Job;
use std::ffi::OsString;
use std::fmt::Write;
use std::path::Path;
use std::process::Command;

const THREADED: [&str; 6] = ["workers", "git", "rocksdb", "photos", "tables", "mariadb"];
const PACK: &str =
    "pack-objects --quiet --revs --stdout --threads=4 --no-reuse-delta --window=30 --compression=1";
const ROCKSDB: &str = "db_bench --benchmarks=fillrandom,readrandom,seekrandom --threads=4 --num=15000 --seed=1 --value_size=400 \
    --write_buffer_size=4194304 --cache_size=8388608 --compression_type=none --disable_wal=1 --progress_reports=0";

/// A scheduling problem: tasks on machines that must not overlap, each within a window.
fn solver_input() -> String {
    let mut text = String::new();
    for round in 0..3 {
        let _ = writeln!(text, "(reset)");
        for task in 0..400 {
            let _ = writeln!(text, "(declare-const t{task} Int) (assert (<= 0 t{task} 100000))");
            for other in (task % 20..task).step_by(20).rev().take(6) {
                let (mine, theirs) = (1 + (task + round) % 9, 1 + other % 7);
                let _ = writeln!(
                    text,
                    "(assert (or (<= (+ t{task} {mine}) t{other}) (<= (+ t{other} {theirs}) t{task})))"
                );
            }
        }
        let _ = writeln!(
            text,
            "(apply (then simplify propagate-values solve-eqs tseitin-cnf))\n(check-sat)"
        );
    }
    text
}

/// A catalogue of 18 MB.
fn document() -> String {
    let item = |n: usize| {
        let (words, price) = ("some words ".repeat(n % 9), n * 31 % 1000);
        format!(
            "<item id=\"i{n}\"><name>{words}</name><price unit=\"cent\">{price}</price></item>\n"
        )
    };
    format!("<items>{}</items>", (0..150_000).map(item).collect::<String>())
}

/// Commands that write, grow and delete values of all kinds.
fn server_input() -> String {
    let mut text = String::new();
    for n in 0..90_000u64 {
        let (key, value) = (n * 7919 % 60_000, "v".repeat(20 + (n * 31 % 300) as usize));
        let _ = write!(
            text,
            "SET s{key} {value}\r\nHSET h{} f{key} {value}\r\nZADD z{} {n} m{key}\r\n",
            n % 500,
            n % 50
        );
        let _ =
            write!(text, "APPEND a{} xxxxxxxxxxxxxxxx\r\nDEL s{}\r\n", n % 3000, n * 13 % 60_000);
    }
    text
}

/// A git repository in which 200 files are edited over 3,000 commits.
fn repository(builder: &Builder) -> Result<OsString> {
    let folder = builder.directory.join("history.git");
    if !folder.join("refs/heads/main").exists() {
        let (mut files, mut text) = (vec![Vec::new(); 200], String::new());
        for commit in 0..3000usize {
            let _ = write!(
                text,
                "commit refs/heads/main\ncommitter b <b@example.com> {commit} +0000\ndata 0\n"
            );
            for file in (0..3).map(|edit| (commit * 7 + edit * 61) % 200) {
                for line in 0..1 + file % 9 {
                    let place = commit * 31 % (files[file].len() + 1);
                    files[file]
                        .insert(place, format!("let value_{commit} = compute({file}, {line});\n"));
                }
                let contents = files[file].concat();
                let _ = writeln!(
                    text,
                    "M 644 inline {}/{file}\ndata {}\n{contents}",
                    file % 10,
                    contents.len()
                );
            }
        }
        let history = std::fs::File::open(builder.generate("history.txt", text)?)?;
        run(Command::new("git").args(["init", "--quiet", "--bare"]).arg(&folder))?;
        run(Command::new("git")
            .arg("-C")
            .arg(&folder)
            .args(["fast-import", "--quiet"])
            .stdin(history))?;
    }
    Ok(folder.into())
}

pub fn workloads(builder: &Builder) -> Result<Vec<Workload>> {
    let file = |name: &str| OsString::from(format!("{SOURCES}/real/{name}"));
    let job = |command: &str, last: OsString| {
        Job::new(command.split(' ').map(OsString::from).chain([last]))
    };
    let python = Job {
        variables: [("PYTHONMALLOC", "malloc"), ("PYTHONHASHSEED", "0")]
            .map(|(a, b)| (a.into(), b.into()))
            .into(),
        ..job("/usr/bin/python3", file("objects.py"))
    };
    let ask = |flag: &str| run(Command::new("g++").arg(flag));
    let compiler = format!(
        "{} -quiet -imultiarch {} -D_GNU_SOURCE -O1 -o /dev/null",
        ask("-print-prog-name=cc1plus")?,
        ask("-print-multiarch")?
    );
    let socket = std::env::temp_dir()
        .join(format!("slubmalloc-bench-{}.sock", std::process::id()))
        .into_os_string();
    let load = [file("load-redis"), socket.clone(), builder.generate("redis.txt", server_input())?];
    let server =
        Job { client: load.into(), ..job("redis-server --port 0 --save  --unixsocket", socket) };
    let pack = Job {
        input: Some(builder.generate("revisions.txt", "main\n".into())?.into()),
        ..Job::new(
            ["git".into(), "-C".into(), repository(builder)?]
                .into_iter()
                .chain(PACK.split(' ').map(OsString::from)),
        )
    };
    let tides = |name: &str, server: Job| {
        let client =
            ["/usr/bin/python3".into(), file("tides.py"), name.into(), "@SCRATCH@/socket".into()];
        Workload::new(
            &format!("{name}-tides"),
            LIFE,
            Job { client: client.into(), reports: true, ..server },
        )
    };
    builder.generate(
        "large",
        (0..60_000u64).map(|n| format!("{:x}\n", n.wrapping_mul(0x9e37_79b9_7f4a_7c15))).collect(),
    )?;
    let servers = [
        tides(
            "redis",
            job("redis-server --port 0 --save  --unixsocket", "@SCRATCH@/socket".into()),
        ),
        tides(
            "nginx",
            Job::new([file("start-nginx"), "@SCRATCH@".into(), builder.directory.clone().into()]),
        ),
    ];
    let programs = [
        ("python", python),
        ("perl", job("/usr/bin/perl", file("hashes.pl"))),
        ("lua", job("lua5.4", file("trees.lua"))),
        ("ruby", job("/usr/bin/ruby", file("text.rb"))),
        (
            "sqlite",
            Job { input: Some(file("database.sql").into()), ..Job::new(["sqlite3", ":memory:"]) },
        ),
        ("jq", job("jq -n -f", file("records.jq"))),
        ("compiler", job(&compiler, file("containers.cc"))),
        ("z3", job("z3", builder.generate("schedule.smt2", solver_input())?)),
        (
            "containers",
            Job::new([builder.compile("containers", Path::new(&file("containers.cc")), &[])?]),
        ),
        ("redis", server),
        ("workers", job("/usr/bin/perl", file("workers.pl"))),
        ("git", pack),
        ("rocksdb", Job { reports: true, ..job(ROCKSDB, "--db=@SCRATCH@/db".into()) }),
        (
            "xmllint",
            job(
                "xmllint --xpath count(//item[price>500]/name)",
                builder.generate("items.xml", document())?,
            ),
        ),
        ("photos", job("/usr/bin/python3", file("photos.py"))),
        ("tables", job("/usr/bin/python3", file("tables.py"))),
        (
            "mariadb",
            Job {
                client: [file("load-mariadb"), "@SCRATCH@/socket".into()].into(),
                reports: true,
                ..Job::new([
                    file("start-mariadb"),
                    "@SCRATCH@".into(),
                    builder.directory.join("empty-mariadb").into(),
                ])
            },
        ),
    ];
    let program = |(name, job)| Workload {
        counts_sharing: THREADED.contains(&name),
        ..Workload::new(name, REAL, job)
    };
    Ok(programs.map(program).into_iter().chain(servers).collect())
}
