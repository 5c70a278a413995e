//! Guarded blocks, the peak, and the reports of a process that is killed or is one of several.

mod support;

use serde_json::Value;
use std::os::unix::process::ExitStatusExt;
use support::*;

/// The live and the total bytes in the header of a profile.
fn profile_bytes(path: std::path::PathBuf) -> (f64, f64) {
    let profile =
        std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    let numbers: Vec<f64> =
        profile.split([' ', ':', '[', ']']).flat_map(str::parse).take(4).collect();
    (numbers[1], numbers[3])
}

mod faults {
    use super::*;

    fn report(settings: &str, fault: &str) -> String {
        aborted(preloaded(program("tests/inspect/bad_pointers.cc"), settings).arg(fault))
    }

    #[test]
    fn a_guard_catches_reads_with_the_stacks() {
        for backend in ["hybrid", "slob", "slab", "hardened"] {
            let past = report(&format!("GUARD=5000 BACKEND={backend}"), "read-past");
            assert!(
                past.contains(" past the end)") && past.contains("found by:\n    #0 peek+0x"),
                "{past}"
            );
            assert!(
                past.contains("allocated by:\n    #0 make_block+0x") && !past.contains("freed by"),
                "{past}"
            );
            let freed = report(&format!("GUARD=5000 BACKEND={backend}"), "read-freed");
            assert!(
                freed.contains("use after free")
                    && freed.contains("freed by:\n    #0 drop_block+0x"),
                "{freed}"
            );
        }
        passes("tests/inspect/bad_pointers.cc", &["GUARD=1", "GUARD=5000", "DEBUG=1"], &["none"]);
    }

    #[test]
    fn a_guard_goes_on_catching_once_many_blocks_live() {
        for (settings, kept) in [("GUARD=5000", "8000000"), ("GUARD=1", "20000")] {
            let mut command = preloaded(program("tests/inspect/bad_pointers.cc"), settings);
            assert!(
                aborted(command.args(["read-freed", kept])).contains("use after free"),
                "{settings}"
            );
        }
    }

    #[test]
    fn debugging_names_what_would_be_a_bare_crash_or_pass_unseen() {
        for (fault, words) in [
            ("never-freed", "write past the end"),
            ("poison", "poisoned pointer followed (it was read from freed memory)"),
            ("stack", "not from the heap"),
            ("new[]-free", "new[] paired with free"),
            ("malloc-delete", "malloc paired with delete"),
            ("new[]-delete", "new[] paired with delete"),
        ] {
            let report = report("DEBUG=1", fault);
            assert!(report.lines().next().unwrap().contains(words), "{fault}: {report}");
            let by_path = format!("({}+0x", program("tests/inspect/bad_pointers.cc").display());
            assert!(report.contains(&by_path) && !report.contains("libslubmalloc"), "{report}");
        }
    }
}

mod native {
    use super::*;

    /// The exit code or else the negated signal, and the standard error.
    fn ending(settings: &str, how: &str) -> (i32, String) {
        let output =
            preloaded(program("tests/inspect/endings.c"), settings).arg(how).output().unwrap();
        (
            output.status.code().unwrap_or_else(|| -output.status.signal().unwrap()),
            text(&output.stderr),
        )
    }

    #[test]
    fn a_killed_process_reports_and_dies_as_it_would_have() {
        for (how, signal) in [
            ("term", libc::SIGTERM),
            ("restored", libc::SIGTERM),
            ("int", libc::SIGINT),
            ("abort", libc::SIGABRT),
        ] {
            let (status, report) = ending("STATS=text LEAKS=1", how);
            assert_eq!(
                (status, report.matches("statistics of process").count()),
                (-signal, 1),
                "{report}"
            );
            assert!(report.contains("12345 bytes in 1 blocks"), "{report}");
        }
        let (status, report) = ending("SIGNAL=TERM", "term");
        assert!(status == -libc::SIGTERM && report.contains("statistics of process"), "{report}");
        let (status, report) = ending("SIGNAL=USR2 LEAKS=1", "usr2");
        assert!(status == 0 && report.contains("12345 bytes in 1 blocks"), "{report}");
    }

    #[test]
    fn the_programs_handlers_get_their_signals() {
        assert_eq!(ending("STATS=text", "handled"), (43, String::new()));
        for settings in ["GUARD=10", "DEBUG=1"] {
            assert_eq!(ending(settings, "own-fault"), (42, String::new()));
            assert_eq!(ending(settings, "fault").0, -libc::SIGSEGV);
        }
    }

    #[test]
    fn the_peak_is_in_the_statistics_and_in_a_profile() {
        let folder = tempfile::tempdir().unwrap();
        let mut command = preloaded(
            program("tests/inspect/peak.c"),
            "STATS=json PROFILE_PEAK=%e.peak PROFILE_INTERVAL=64k",
        );
        let report: Value =
            serde_json::from_slice(&succeeded(command.current_dir(&folder)).stderr).unwrap();
        let in_profile = profile_bytes(folder.path().join("tests-inspect-peak-c.peak")).0;
        let figure = |key: &str| report["bytes"][key].as_f64().unwrap();
        for peak in [in_profile, figure("peak_allocated"), figure("peak_resident")] {
            assert!((peak / 200e6 - 1.0).abs() < 0.1, "{peak}: {report}");
        }
        assert!(
            figure("allocated") < 1e6 && figure("kernel_resident") <= figure("resident"),
            "{report}"
        );
        assert!(report["reclaimed"]["over_budget"].as_f64() > Some(150e6), "{report}");
    }

    #[test]
    fn the_limit_leaves_a_numbered_profile() {
        let folder = tempfile::tempdir().unwrap();
        succeeded(
            preloaded(program("tests/inspect/peak.c"), "LIMIT=100M PROFILE=heap.%n")
                .current_dir(&folder),
        );
        assert!(
            profile_bytes(folder.path().join("heap.1")).0 > 70e6
                && profile_bytes(folder.path().join("heap.2")).0 < 2e6
        );
    }

    #[test]
    fn a_wrapper_script_does_not_overwrite_the_programs_profile() {
        let folder = tempfile::tempdir().unwrap();
        let mut wrapper = preloaded("bash", "PROFILE=heap");
        succeed(
            wrapper
                .args(["-c", "\"$0\" 10000; ls; true"])
                .arg(program("tests/inspect/peak.c"))
                .current_dir(&folder),
        );
        assert!(profile_bytes(folder.path().join("heap")).1 > 60e6);
        succeed(preloaded("ls", "PROFILE=heap").current_dir(&folder));
        assert!(profile_bytes(folder.path().join("heap")).1 < 10e6, "a later run replaces it");
    }

    #[test]
    fn reports_of_many_processes_stay_whole_and_short() {
        let folder = tempfile::tempdir().unwrap();
        let script = "for n in 1 2 3 4 5 6 7 8; do SLUBMALLOC_LEAKS=1 SLUBMALLOC_OUTPUT=log \"$0\" 1000 & done; wait";
        succeed(
            preloaded("sh", "")
                .args(["-c", script])
                .arg(program("tests/inspect/peak.c"))
                .current_dir(&folder),
        );
        let log = std::fs::read_to_string(folder.path().join("log")).unwrap();
        let first = &log[..log.len() / 8];
        assert!(first.ends_with("and 1500 bytes in 15 blocks from 15 smaller stacks\n"), "{first}");
        assert_eq!(log, first.repeat(8));
    }

    #[test]
    fn a_share_is_of_the_cgroups_limit_or_of_the_machine() {
        // In a private view of the files that say where the cgroup is.
        let script = r#"groups='/proc/all \groups' && mount -t tmpfs none /proc && mkdir -p /proc/self "$groups/a/b"
            cd /proc; echo "$1" > self/cgroup; printf '%s\n' '30 20 0:26 / /proc/all\040\134groups rw - '"$2" > self/mountinfo
            echo "$4" > "$groups/a/$3"; echo max > "$groups/a/b/$3"
            SLUBMALLOC_LIMIT=25% exec "$0""#;
        let limit = |command: &mut std::process::Command| {
            let report = text(&succeeded(command).stderr);
            report
                .split_once("SLUBMALLOC_LIMIT=")
                .unwrap()
                .1
                .lines()
                .next()
                .unwrap()
                .parse::<f64>()
                .unwrap()
        };
        let machine = std::fs::read_to_string("/proc/meminfo").unwrap();
        let machine = machine.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0;
        let least = limit(&mut preloaded(program("tests/inspect/peak.c"), "LIMIT=0.01%"));
        assert!(least <= (machine / 10_000.0).max(1048576.0));
        if !plain("unshare").args(["-rm", "true"]).status().unwrap().success() {
            return eprintln!("skipped in part: no private mounts");
        }
        for version in [
            ["0::/a/b", "cgroup2 none rw", "memory.max", "200000000"],
            ["0::/a/b", "cgroup2 none rw", "memory.high", "200000000"],
            ["4:memory:/a/b", "cgroup none rw,memory", "memory.limit_in_bytes", "200000000"],
            [
                "4:memory:/a/b",
                "cgroup none rw,memory",
                "memory.stat",
                "rss 1\nhierarchical_memory_limit 200000000",
            ],
        ] {
            let mut command = plain("unshare");
            command.args([
                "-rm",
                "env",
                &format!("LD_PRELOAD={}", library().display()),
                "sh",
                "-ec",
                script,
            ]);
            assert_eq!(limit(command.arg(program("tests/inspect/peak.c")).args(version)), 50e6);
        }
    }
}
