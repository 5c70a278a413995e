//! Settings, statistics, debugging, leak reports, profiles and the limit.

mod support;

use serde_json::Value;
use std::process::Command;
use support::*;

fn stderr(command: &mut Command) -> String {
    text(&succeeded(command).stderr)
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{error}: {text}"))
}

fn counted(settings: &str, argument: &str) -> Command {
    let mut command = preloaded(program("tests/inspect/counted.c"), settings);
    command.arg(argument);
    command
}

mod settings {
    use super::*;

    /// The warnings, and the statistics.
    fn with(name: &str, value: &str) -> (Vec<String>, Value) {
        let output = stderr(counted("STATS=json", "exit").env(format!("SLUBMALLOC_{name}"), value));
        let (report, warnings): (Vec<_>, _) =
            output.lines().map(String::from).partition(|line| line.starts_with('{'));
        (warnings, json(&report[0]))
    }

    fn serving_tiers(report: &Value) -> Vec<&str> {
        let tiers = report["tiers"].as_object().unwrap().iter();
        tiers
            .filter(|(_, tier)| tier["allocs"].as_u64() > Some(300))
            .map(|(name, _)| name.as_str())
            .collect()
    }

    #[test]
    fn each_backend_serves_from_its_own_tiers() {
        let own = ["slub", "slob", "slab", "genalloc", "page"].map(|name| (name, vec![name]));
        for (value, tiers) in own.into_iter().chain([
            (" Hybrid\t", vec!["slob", "slub"]),
            ("  ", vec!["slob", "slub"]),
            ("GLIBC", vec![]),
        ]) {
            let (warnings, report) = with("BACKEND", value);
            assert_eq!((warnings, serving_tiers(&report)), (vec![], tiers), "{value}");
        }
    }

    #[test]
    fn the_boundaries_move() {
        assert_eq!(serving_tiers(&with("SMALL_MAX", "2 KiB").1), ["slub"]);
        assert_eq!(serving_tiers(&with("SMALL_MAX", "447").1), ["slob"]);
        assert_eq!(serving_tiers(&with("SMALL_MAX", "448").1), ["slob", "slub"]);
        assert_eq!(serving_tiers(&with("MEDIUM_MAX", "1.5k").1), ["page", "slub"]);
    }

    #[test]
    fn a_bad_setting_gets_one_line_that_says_what_is_accepted() {
        let cases = [
            ("BACKEND", "slug\nx", "hybrid, slub, slob, slab, genalloc, page, hardened or glibc"),
            ("BACKND", "slob", "SLUBMALLOC_BACKEND SLUBMALLOC_SMALL_MAX"),
            ("SMALL_MAX", "1MB", "from 0 to 32 KiB"),
            ("PURGE_DELAY", "10", "500ms"),
            ("DEBUG", "FZX", "FZPUT"),
            ("LIMIT", "1,5G", "a comma in a number is ambiguous"),
            ("LIMIT", "\"1G", "has a quote in it"),
            ("PROFILE", "1", "a path"),
            ("GUARD", "5k", "such as 5000"),
        ];
        for (name, value, accepted) in cases {
            let (warnings, report) = with(name, value);
            assert!(
                warnings.len() == 1 && warnings[0].contains(accepted) && warnings[0].contains(name),
                "{warnings:?}"
            );
            assert_eq!(serving_tiers(&report), ["slob", "slub"]);
        }
    }

    #[test]
    fn words_and_quotes_mean_what_people_mean() {
        let folder = tempfile::tempdir().unwrap();
        let settings = "STATS='json' BACKEND=\"slob\" LIMIT=none HUGEPAGES=off PROFILE=0 PROFILE_PEAK=off OUTPUT=stderr";
        assert_eq!(
            json(&stderr(counted(settings, "exit").current_dir(&folder)))["backend"],
            "slob"
        );
        assert_eq!(
            json(&succeed(counted("STATS=json OUTPUT=stdout", "exit").current_dir(&folder)))["backend"],
            "hybrid"
        );
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }

    #[test]
    fn with_no_setting_nothing_is_printed() {
        assert_eq!(stderr(&mut counted("", "exit")), "");
    }
}

mod statistics {
    use super::*;

    /// `counted.c` makes its calls four times.
    #[track_caller]
    fn assert_exact(report: &Value) {
        let class = report["classes"]
            .as_array()
            .unwrap()
            .iter()
            .find(|class| class["objsize"] == 448)
            .unwrap();
        assert_eq!(
            (&class["allocs"], &class["frees"], &class["active_objs"]),
            (&44_000.into(), &43_600.into(), &400.into())
        );
        assert_eq!(
            (&report["tiers"]["slob"]["allocs"], &report["tiers"]["slob"]["frees"]),
            (&400.into(), &200.into())
        );
        assert_eq!(report["tiers"]["slob"]["live_bytes"], 200 * 2000);
        assert_eq!(
            (&report["tiers"]["page"]["allocs"], &report["tiers"]["page"]["live_bytes"]),
            (&28.into(), &0.into())
        );
        let path = |name: &str| report["paths"][name].as_u64().unwrap();
        assert_eq!(
            report["tiers"]["slub"]["allocs"],
            path("ALLOC_FASTPATH") + path("ALLOC_SLOWPATH")
        );
        assert_eq!(report["tiers"]["slub"]["frees"], path("FREE_FASTPATH") + path("FREE_SLOWPATH"));
        assert!(
            path("ALLOC_FASTPATH") > 43_000
                && path("DEACTIVATE_BYPASS") > 20
                && path("ALLOC_SLAB") > 5
        );
        // Each span has one unit that is neither a block nor a hole.
        let (slob, live) = (|name: &str| report["slob"][name].as_f64().unwrap(), 200.0 * 2000.0);
        let cached = slob("span_bytes") - 16.0 * slob("spans") - slob("hole_bytes") - live;
        assert!((0.0..=report["bytes"]["stashed"].as_f64().unwrap()).contains(&cached), "{report}");
        assert!(
            slob("holes") + cached / 2000.0 > 50.0
                && (slob("fragmentation") - slob("hole_bytes") / slob("span_bytes")).abs() < 0.001
        );
        assert_eq!(report["caches"][0]["name"], "a \"b\"\\\n</c> é \u{fffd}");
        assert_eq!(
            (&report["caches"][0]["active_objs"], &report["format_version"]),
            (&5.into(), &1.into())
        );
    }

    #[test]
    fn counts_are_exact_at_exit_on_request_and_on_a_signal() {
        assert_exact(&json(&stderr(&mut counted("STATS=json", "exit"))));
        assert_exact(&json(&succeed(&mut counted("", "request"))));
        assert_exact(&json(&stderr(&mut counted("STATS=json SIGNAL=usr1", "signal"))));
    }

    #[test]
    fn every_key_of_the_first_format_is_still_there() {
        fn assert_covers(now: &Value, then: &Value) {
            match then {
                Value::Object(keys) => keys
                    .iter()
                    .for_each(|(key, then)| assert_covers(now.get(key).expect(key), then)),
                Value::Array(items) => assert_covers(&now[0], &items[0]),
                _ => assert_eq!(std::mem::discriminant(now), std::mem::discriminant(then)),
            }
        }
        assert_covers(
            &json(&succeed(&mut counted("", "request"))),
            &json(include_str!("inspect/statistics-v1.json")),
        );
    }

    #[test]
    fn text_has_a_line_for_each_tier_and_class() {
        let report = stderr(&mut counted("STATS=text", "exit"));
        let lines: Vec<_> = report
            .lines()
            .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
            .collect();
        assert!(
            lines.contains(&"slob 400 200 400000".into()) && lines.contains(&"page 28 28 0".into()),
            "{report}"
        );
        assert!(
            lines
                .iter()
                .any(|line| line.starts_with("448 400 ") && line.ends_with(" 44000 slub-448")),
            "{report}"
        );
    }

    #[test]
    fn reports_outlive_stderr_and_keep_out_of_the_programs_files() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert_exact(&json(&stderr(counted("STATS=json", "reuse").arg(file.path()))));
        assert_eq!(stderr(counted("STATS=json", "reuse-all").arg(file.path())), "");
        assert_eq!(std::fs::read(file.path()).unwrap(), b"");
    }

    #[test]
    fn output_goes_to_the_named_file() {
        let folder = tempfile::tempdir().unwrap();
        let mut command = counted("STATS=json", "chdir");
        assert_eq!(
            stderr(command.env("SLUBMALLOC_OUTPUT", "Heap 100%%-%p.json").current_dir(&folder)),
            ""
        );
        let file = folder.path().read_dir().unwrap().next().unwrap().unwrap();
        let report = json(&std::fs::read_to_string(file.path()).unwrap());
        assert_eq!(file.file_name().to_str().unwrap(), format!("Heap 100%-{}.json", report["pid"]));
        for path in ["/no/such/folder", "/dev/full"] {
            let complaint =
                stderr(&mut counted(&format!("STATS=text LEAKS=1 OUTPUT={path}"), "exit"));
            assert!(
                complaint.lines().count() == 1
                    && complaint.contains(&format!("cannot write \"{path}\"")),
                "{complaint}"
            );
        }
    }
}

mod debugging {
    use super::*;

    fn commit(settings: &str, fault: &str, size: usize) -> Command {
        let mut command = preloaded(program("tests/inspect/faults.c"), settings);
        command.args([fault, &size.to_string()]);
        command
    }

    /// The fault, the letter that finds it, the report's words, and the offset.
    fn faults(size: isize) -> [(&'static str, char, &'static str, isize); 13] {
        [
            ("double-free", 'F', "double free", 0),
            ("realloc-freed", 'F', "double free", 0),
            ("interior", 'F', "interior pointer", size / 2),
            ("wrong-size", 'F', "wrong size", 0),
            ("wrong-delete", 'F', "wrong size", 0),
            ("wrong-cache", 'F', "wrong cache (freed to cache \"dogs\")", 0),
            ("cache-to-free", 'F', "wrong cache (freed to malloc)", 0),
            ("overflow", 'Z', "write past the end", size),
            ("overflow-realloc", 'Z', "write past the end", size),
            ("cache-overflow", 'Z', "write past the end", size),
            ("underflow", 'Z', "write before the start", -1),
            ("write-after-free", 'P', "write after free", size - 1),
            ("write-then-churn", 'P', "write after free", 0),
        ]
    }

    #[test]
    fn each_letter_finds_its_faults_on_every_tier() {
        let tiers =
            [("", 13), ("", 3001), ("", 100_001), ("BACKEND=slab", 13), ("BACKEND=genalloc", 13)];
        for (backend, size) in tiers {
            for (fault, letter, words, offset) in faults(size as isize) {
                let report =
                    aborted(&mut commit(&format!("{backend} DEBUG={letter}"), fault, size));
                let first = report.lines().next().unwrap();
                assert!(
                    first.contains(words)
                        && first.contains(&format!("at offset {offset} of block 0x")),
                    "{fault}: {report}"
                );
                assert!(first.contains(&format!("({size} bytes")), "{fault}: {report}");
            }
            assert_eq!(stderr(&mut commit(&format!("{backend} DEBUG=1"), "none", size)), "");
        }
    }

    #[test]
    fn a_report_names_the_functions() {
        let report = aborted(&mut commit("DEBUG=1", "double-free", 100));
        for (heading, function) in
            [("found", "drop_block"), ("allocated", "make_block"), ("freed", "drop_block")]
        {
            let stack = report.split_once(&format!("  {heading} by:\n")).unwrap().1;
            assert!(
                stack.starts_with(&format!("    #0 {function}+0x")) && stack.contains("#1 main+0x"),
                "{report}"
            );
        }
    }

    #[test]
    fn the_trace_has_each_call() {
        let trace = stderr(&mut commit("DEBUG=t", "none", 777));
        let calls: Vec<_> = trace
            .lines()
            .filter(|line| line.contains(" 777 "))
            .map(|line| line.split(' ').collect::<Vec<_>>())
            .collect();
        assert_eq!(
            calls.iter().map(|words| words[2]).collect::<Vec<_>>(),
            ["alloc", "alloc", "alloc", "free", "free", "free"]
        );
        assert_eq!((calls[0][3], calls[2][6]), (calls[3][3], "\"cats\""));
    }

    #[test]
    fn leaks_are_listed_by_stack_and_largest_first() {
        let run = |argument| {
            succeeded(preloaded(program("tests/inspect/leaks.cc"), "LEAKS=1").arg(argument))
        };
        let clean = run("clean");
        assert_eq!(
            (text(&clean.stderr).as_str(), text(&clean.stdout).as_str()),
            ("slubmalloc: no leaks\n", "1\nstill flushed\n")
        );
        let report = text(&run("leak").stderr);
        let mut rest = report.as_str();
        let expected = [
            "73005 bytes in 32 blocks",
            "70000 bytes in 1 ",
            "leak_large",
            "3000 bytes in 30 ",
            "leak_many",
            "5 bytes in 1 ",
            "leak_copy",
        ];
        expected.iter().for_each(|words| {
            rest = rest.split_once(words).unwrap_or_else(|| panic!("{words}: {report}")).1
        });
    }
}

mod native {
    use super::*;

    #[test]
    #[cfg(target_arch = "x86_64")]
    fn a_profile_has_whole_stacks_wherever_they_are_taken() {
        let (binary, folder) =
            (program("tests/inspect/odd_stacks.c"), tempfile::tempdir().unwrap());
        let plug_ins = ["frames", "rebuilt_frames", "frames", "rebuilt_frames"]
            .map(|name| program(&format!("tests/inspect/{name}.c")));
        for (how, plug_ins) in [("generated", &[][..]), ("outlived", &[]), ("reloaded", &plug_ins)]
        {
            let mut command = preloaded(&binary, "PROFILE=heap PROFILE_INTERVAL=1k");
            succeed(command.arg(how).args(plug_ins).current_dir(&folder));
            let mut pprof = Command::new("google-pprof");
            let listing = succeed(
                pprof
                    .args(["--text", "--show_bytes"])
                    .arg(&binary)
                    .arg("heap")
                    .current_dir(&folder),
            );
            let keeper = listing.lines().find(|line| line.ends_with(" keeper"));
            assert!(keeper.is_some_and(|line| line.contains(" 400000 ")), "{how}: {listing}");
        }
    }

    #[test]
    fn pprof_reads_a_three_to_one_split() {
        let (binary, folder) = (program("tests/inspect/split.c"), tempfile::tempdir().unwrap());
        for (file, argument) in [("at-exit", None), ("on-signal", Some("signal"))] {
            succeed(
                preloaded(&binary, &format!("PROFILE={file} SIGNAL=USR2 PROFILE_INTERVAL=64k"))
                    .args(argument)
                    .current_dir(&folder),
            );
            let mebibytes = |view: &str, function: &str| {
                let listing = succeed(
                    Command::new("google-pprof")
                        .args(["--text", view])
                        .arg(&binary)
                        .arg(file)
                        .current_dir(&folder),
                );
                let line = listing.lines().find(|line| line.ends_with(function));
                line.map_or(0.0, |line| {
                    line.split_whitespace().next().unwrap().parse::<f64>().unwrap()
                })
            };
            let near = |value: f64, truth: f64| {
                assert!((value / truth - 1.0).abs() < 0.1, "{value} is not near {truth}")
            };
            let (three, one) =
                (mebibytes("--inuse_space", "three_parts"), mebibytes("--inuse_space", "one_part"));
            near(three / one, 3.0);
            near(three, 1200.0 * 384_000.0 / 1_048_576.0);
            near(mebibytes("--alloc_space", "all_freed"), three + one);
            near(mebibytes("--alloc_space", "regrown"), three + one);
            assert_eq!(mebibytes("--inuse_space", "all_freed"), 0.0);
        }
    }

    #[test]
    fn the_limit_gives_enomem_and_a_report_each_time() {
        for backend in ["hybrid", "slob", "slab", "genalloc"] {
            let report = stderr(&mut preloaded(
                program("tests/inspect/limited.c"),
                &format!("LIMIT=64M BACKEND={backend}"),
            ));
            assert_eq!(report.matches("out of memory: 500 bytes wanted").count(), 1, "{report}");
            // One for each size, and none for the `realloc` that fails right after it.
            assert_eq!(report.matches("statistics of process").count(), 5, "{report}");
        }
    }

    #[test]
    fn coreutils_get_their_report() {
        assert!(stderr(preloaded("ls", "STATS=text").arg("/")).contains("ALLOC_FASTPATH"));
    }
}
