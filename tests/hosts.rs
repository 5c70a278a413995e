//! What real programs demand of a malloc: one program for each behaviour, on the release library.

mod support;

use std::process::Command;
use support::*;

const DEFAULT: [&str; 1] = [""];
const GLIBC: [&str; 1] = ["BACKEND=glibc"];
/// A correct program gets no report.
const CHECKED: [&str; 1] = ["DEBUG=FZP"];

/// `topic/name.c: settings | settings, arguments;`
macro_rules! programs {
    ($($(#[$attr:meta])* $topic:ident/$name:ident.$extension:ident: $($settings:ident)|+ $(, $argument:expr)*;)*) => {$(
        #[test]
        $(#[$attr])*
        fn $name() {
            let source = concat!("tests/hosts/", stringify!($topic), "/", stringify!($name), ".", stringify!($extension));
            $(passes(source, &$settings, &arguments());)+
            fn arguments() -> Vec<&'static str> {
                vec![$($argument),*]
            }
        }
    )*};
}

fn plugin() -> &'static str {
    program("tests/hosts/cxx/plugin.cc").to_str().unwrap().to_owned().leak()
}

mod contract {
    use super::*;

    programs! {
        contract/blocks_are_aligned_and_unique.c: BACKENDS | GLIBC;
        contract/failures_set_enomem_and_keep_the_block.c: BACKENDS | GLIBC | CHECKED;
        contract/usable_size_is_usable.c: BACKENDS | GLIBC | CHECKED;
        contract/any_power_of_two_aligns.c: BACKENDS | GLIBC | CHECKED;
        cxx/new_runs_the_handler_and_throws.cc: BACKENDS | GLIBC;
        cxx/new_throws_from_a_local_runtime.c: DEFAULT | CHECKED, plugin();
        cxx/own_malloc_gets_only_its_own_blocks.cc: DEFAULT | GLIBC | CHECKED;
        cxx/own_new_serves_the_other_forms.cc: DEFAULT | CHECKED;
        contract/heap_information_is_true.c: DEFAULT;
        contract/reused_blocks_fit_their_requests.c: DEFAULT;
    }
}

mod life_cycle {
    use super::*;

    const EARLY_CHECKED: [&str; 1] = ["DEBUG=1"];

    programs! {
        start/first_call_can_come_from_anywhere.c: BACKENDS | EARLY_CHECKED, "free", "atexit", "atfork", "dlsym", "setspecific";
        start/wrappers_that_allocate_are_not_called.c: BACKENDS;
        other_allocators/libc_blocks_go_back_to_libc.c: BACKENDS | CHECKED, plugin();
        threads/threads_free_each_others_blocks.c: BACKENDS | GLIBC;
        threads/blocks_pass_from_consumer_to_producer.c: DEFAULT, "48 0", "16 1000", "3000 0", "1100 20000", "65536 0";
        fork/fork_while_threads_allocate.c: BACKENDS | CHECKED, "fork";
        fork/fork_from_a_handler_inside_malloc.c: BACKENDS;
        signals/timer_signals_may_allocate.c: BACKENDS | CHECKED, "20000";
    }

    #[test]
    fn library_survives_dlopen_and_dlclose() {
        succeed(
            plain(program("tests/hosts/start/library_survives_dlopen_and_dlclose.c"))
                .arg(library()),
        );
    }
}

/// These need a real kernel: qemu-user has no seccomp, robust futexes, resource limits or
/// `MADV_WIPEONFORK` for its guest, and counts its own memory.
mod native {
    use super::*;

    const DELAYS: [&str; 3] = ["PURGE_DELAY=0", "PURGE_DELAY=200ms", "PURGE_DELAY=never"];
    const BACKGROUND: [&str; 2] = ["BACKGROUND=1", "BACKGROUND=1 PURGE_DELAY=100ms"];

    programs! {
        threads/late_destructors_leak_no_cache.c: BACKENDS;
        limits/address_space_limit_gives_enomem_then_recovers.c: BACKENDS, "from-the-start", "lowered";
        limits/locked_memory_stays_small_and_calloc_is_zero.c: BACKENDS;
        limits/many_large_blocks_need_few_mappings.c: DEFAULT, "100000 140000", "6000 530000", "10000 9000000";
        limits/seccomp_sees_only_mallocs_usual_calls.c: BACKENDS;
        #[cfg(target_arch = "x86_64")]
        limits/each_system_call_may_fail.c: BACKENDS;
        #[cfg(target_arch = "x86_64")]
        signals/a_handler_may_allocate_at_every_instruction.c: BACKENDS, "every", "once";
        memory/phases_reuse_each_others_memory.c: DEFAULT;
        memory/a_sleeping_builder_pins_nothing.c: DEFAULT, "thread 128", "thread 3000", "main 128", "main 3000";
        memory/one_consumer_does_not_grow.c: DEFAULT;
        memory/short_threads_leave_only_their_blocks.c: DEFAULT;
        memory/idle_threads_are_cheap.c: DEFAULT;
        memory/a_freed_spike_goes_back.c: DEFAULT,
            "100 in-order", "400 shuffled", "3000 shuffled", "8192 shuffled", "100000 shuffled",
            "400 threaded", "3000 threaded", "100000 threaded", "209715200 whole";
        memory/trim_returns_all_free_pages.c: DEFAULT, "64 0", "64 500", "3000 0", "3000 50", "100000 0";
        memory/growing_a_block_makes_no_second_copy.c: DEFAULT;
        memory/purge_delay_chooses_memory_or_speed.c: DELAYS;
        memory/background_thread_returns_idle_memory.c: BACKGROUND;
    }

    #[test]
    fn a_child_may_start_threads_or_come_without_handlers() {
        passes("tests/hosts/fork/fork_while_threads_allocate.c", &BACKENDS, &["threads", "_Fork"]);
    }

    #[test]
    fn settings_are_read_before_environ_is_set() {
        passes(
            "tests/hosts/start/first_call_can_come_from_anywhere.c",
            &GLIBC,
            &["free", "atfork"],
        );
    }

    #[test]
    fn trim_reaps_every_backend() {
        passes("tests/hosts/memory/trim_returns_all_free_pages.c", &BACKENDS, &["3000 0"]);
    }

    #[test]
    #[cfg(target_arch = "x86_64")]
    fn more_holes_cost_no_more_per_call() {
        let source = "tests/hosts/memory/more_holes_cost_no_more_per_call.c";
        passes(source, &BACKENDS, &["100000 40 60"]);
        passes(source, &DEFAULT, &["5000 1100 1900", "5000 40000 50000"]);
    }

    #[test]
    fn set_user_id_ignores_the_settings() {
        use std::os::unix::fs::PermissionsExt;
        let binary = program("tests/hosts/start/set_user_id_ignores_the_settings.c");
        let run = || {
            succeeded(
                Command::new(&binary)
                    .env("SLUBMALLOC_BACKEND", "glibc")
                    .env("SLUBMALLOC_STATS", "text"),
            )
        };
        assert_eq!(text(&run().stdout), "secure=0 served=0\n");
        // The kernel treats set-group-ID alike, and the library stays readable to the program.
        if std::os::unix::fs::chown(&binary, None, Some(65534)).is_err() {
            return eprintln!("skipped: only root can make the program set-group-ID");
        }
        std::fs::set_permissions(&binary, std::fs::Permissions::from_mode(0o2755)).unwrap();
        let secure = run();
        assert_eq!(
            (text(&secure.stdout).as_str(), secure.stderr.len()),
            ("secure=1 served=1\n", 0)
        );
    }
}

mod misuse {
    use super::*;

    programs! {
        misuse/a_write_after_free_stays_in_its_slab.c: DEFAULT;
    }

    #[test]
    fn misuse_aborts() {
        let binary = program("tests/hosts/misuse/misuse_aborts.c");
        for settings in BACKENDS {
            for fault in [
                "twice",
                "twice-elsewhere",
                "twice-in-passing",
                "unaligned",
                "interior",
                "realloc-interior",
            ] {
                for block in [
                    ["48", "0"],
                    ["48", "3000"],
                    ["1000", "200"],
                    ["3000", "0"],
                    ["3000", "200"],
                    ["100000", "60"],
                    ["20000000", "0"],
                ] {
                    let report = aborted(preloaded(&binary, settings).arg(fault).args(block));
                    let expected =
                        if fault.starts_with("twice") { "double free" } else { "invalid pointer" };
                    assert!(
                        report.starts_with("slubmalloc: ") && report.contains(expected),
                        "{report}"
                    );
                    assert_eq!(report.lines().count(), 1, "{report}");
                }
            }
        }
    }
}
