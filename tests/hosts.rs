//! What real programs demand of a malloc: one program for each behaviour, on the release library.

mod support;

use std::process::Command;
use support::*;

const DEFAULT: [&str; 1] = [""];
const GLIBC: [&str; 1] = ["BACKEND=glibc"];
const MANY_CPUS: [&str; 2] = ["CPUS=64", "CPUS=4096 NUMA=simulate:3"];
/// A correct program gets no report.
const CHECKED: [&str; 1] = ["DEBUG=FZP"];
const WATCHED: [&str; 2] = ["GUARD=3", "PROFILE=/dev/null PROFILE_INTERVAL=32k"];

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

fn stress_seconds() -> &'static str {
    std::env::var("TEST_STRESS_SECONDS").map_or("1", |seconds| seconds.leak())
}

mod contract {
    use super::*;

    const ALL_GUARDED: [&str; 1] = ["GUARD=1"];

    programs! {
        contract/blocks_are_aligned_and_unique.c: BACKENDS | GLIBC;
        contract/failures_set_enomem_and_keep_the_block.c: BACKENDS | GLIBC | CHECKED;
        contract/usable_size_is_usable.c: BACKENDS | GLIBC | CHECKED | WATCHED;
        contract/any_power_of_two_aligns.c: BACKENDS | GLIBC | CHECKED | WATCHED;
        cxx/new_runs_the_handler_and_throws.cc: UNHARDENED | GLIBC;
        cxx/new_throws_from_a_local_runtime.c: DEFAULT | CHECKED, plugin();
        cxx/new_throws_from_a_static_runtime.cc: DEFAULT | GLIBC | CHECKED;
        cxx/own_malloc_gets_only_its_own_blocks.cc: DEFAULT | GLIBC | CHECKED;
        cxx/own_new_serves_the_other_forms.cc: DEFAULT | CHECKED;
        cxx/own_new_is_found_by_the_older_hash_table.cc: DEFAULT;
        cxx/no_size_wraps.cc: BACKENDS | GLIBC | CHECKED | WATCHED;
        contract/heap_information_is_true.c: DEFAULT;
        contract/every_live_block_is_in_the_totals.c: BACKENDS | WATCHED | ALL_GUARDED, "0", "40";
        contract/a_freed_block_counts_as_free_at_once.c: BACKENDS;
        contract/reused_blocks_fit_their_requests.c: DEFAULT;
        layout/nallocx_gives_the_size_of_mallocx.c: BACKENDS | CHECKED;
    }
}

mod life_cycle {
    use super::*;

    const EARLY_CHECKED: [&str; 1] = ["DEBUG=1"];

    programs! {
        start/first_call_can_come_from_anywhere.c: BACKENDS | EARLY_CHECKED, "free", "atexit", "atfork", "dlsym", "setspecific";
        start/wrappers_that_allocate_are_not_called.c: BACKENDS;
        other_allocators/libc_blocks_go_back_to_libc.c: BACKENDS | CHECKED, plugin();
        other_allocators/a_deep_bound_plug_in_shares_our_heap.c: DEFAULT | GLIBC | CHECKED | WATCHED, plugin();
        other_allocators/blocks_of_libcs_own_malloc_are_taken.c: DEFAULT | CHECKED | WATCHED;
        threads/small_stacks_suffice.c: BACKENDS | EARLY_CHECKED | WATCHED;
        threads/threads_free_each_others_blocks.c: BACKENDS | GLIBC | WATCHED | MANY_CPUS;
        threads/taking_caches_survives_signals_and_fork.c: BACKENDS;
        threads/trimming_hands_out_no_block_twice.c: DEFAULT, stress_seconds();
        threads/blocks_pass_from_consumer_to_producer.c: DEFAULT | MANY_CPUS, "48 0", "16 1000", "3000 0", "1100 20000", "65536 0";
        threads/ordered_blocks_seldom_take_a_lock.c: DEFAULT, "forwards", "backwards";
        fork/fork_while_threads_allocate.c: BACKENDS | CHECKED, "fork";
        fork/fork_from_a_handler_inside_malloc.c: BACKENDS;
        fork/a_child_needs_no_lock_of_the_loaders.c: DEFAULT | WATCHED | EARLY_CHECKED;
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

    const HUGE_PAGES: [&str; 1] = ["HUGEPAGES=always"];
    const SMALL_PAGES: [&str; 1] = ["HUGEPAGES=never"];

    programs! {
        contract/mallopt_is_obeyed.c: DEFAULT;
        other_allocators/every_name_means_one_heap.c: BACKENDS | GLIBC | CHECKED | WATCHED;
        other_allocators/mallctl_answers_from_our_heap.c: DEFAULT;
        other_allocators/a_program_may_profile_itself.c: BACKENDS | CHECKED;
        other_allocators/extra_names_agree_with_an_own_malloc.c: DEFAULT | GLIBC | CHECKED;
        other_allocators/an_own_malloc_may_be_built_on_extra_names.c: DEFAULT | CHECKED;
        other_allocators/mimalloc_means_our_heap.c: BACKENDS | GLIBC | CHECKED | WATCHED;
        other_allocators/malloc_extension_describes_our_heap.cc: DEFAULT;
        other_allocators/a_created_arena_is_a_heap.c: BACKENDS | GLIBC | CHECKED | WATCHED;
        other_allocators/extent_hooks_supply_an_arena.c: DEFAULT | CHECKED | WATCHED;
        other_allocators/a_thread_counts_its_own_bytes.c: BACKENDS | GLIBC | CHECKED | WATCHED;
        #[cfg(target_arch = "x86_64")]
        other_allocators/patched_libc_hears_of_returned_pages.c: BACKENDS;
        #[cfg(target_arch = "x86_64")]
        threads/no_lock_is_held_across_a_system_call.c: BACKENDS;
        #[cfg(target_arch = "x86_64")]
        threads/trimming_waits_for_no_system_call.c: BACKENDS, "trim", "time";
        threads/background_thread_ends_with_the_last.c: BACKGROUND;
        threads/a_thread_is_served_while_its_record_is_held.c: DEFAULT;
        threads/totals_are_near_the_truth_among_many_threads.c: BACKENDS;
        #[cfg(target_arch = "x86_64")]
        threads/the_background_thread_does_all_the_cleaning_up.c: BACKGROUND;
        #[cfg(target_arch = "x86_64")]
        threads/sleeping_threads_make_no_call_longer.c: DEFAULT;
        memory/a_clock_may_step_back.c: DEFAULT;
        threads/late_destructors_leak_no_cache.c: BACKENDS;
        threads/emptied_caches_leave_the_budget_to_others.c: DEFAULT;
        limits/address_space_goes_back_and_small_requests_fail_last.c: BACKENDS, "64", "3000", "100000";
        limits/changing_the_threshold_takes_no_address_space.c: DEFAULT;
        start/start_up_touches_little.c: DEFAULT;
        limits/a_region_whose_map_does_not_fit_gives_way.c: DEFAULT;
        limits/huge_pages_need_no_populating.c: DEFAULT | SMALL_PAGES;
        memory/sleeping_threads_give_up_their_caches.c: BACKENDS, "trim", "100", "1000";
        memory/free_pages_between_survivors_go_back.c: BACKENDS, "200 main", "900 thread", "3000 thread", "20000 main";
        memory/a_cycle_keeps_its_pages_until_it_ends.c: DEFAULT, "100", "3000", "70000", "8000000";
        fork/cleaning_up_copies_no_shared_page.c: BACKENDS, "in-order 40", "shuffled 40", "elsewhere 40",
            "shuffled 1100", "elsewhere 1100";
        memory/a_process_that_stops_calling_holds_little.c: DEFAULT,
            "200 1 0", "3000 1 0", "100000 1 0", "4000000 4 0", "4000000 1 300", "3000 1 300";
        memory/a_filled_calloc_is_reused_without_faults.c: UNHARDENED;
        memory/a_dense_heap_keeps_its_huge_pages.c: HUGE_PAGES;
        memory/filled_blocks_get_huge_pages.c: DEFAULT;
        memory/a_partly_purged_huge_page_is_split.c: DEFAULT | HUGE_PAGES, "200", "3000", "100000";
        memory/untouched_pages_are_not_resident.c: BACKENDS;
        memory/a_vast_block_grows_without_a_copy.c: DEFAULT;
        limits/address_space_limit_gives_enomem_then_recovers.c: BACKENDS, "from-the-start", "lowered";
        limits/locked_memory_stays_small_and_calloc_is_zero.c: BACKENDS;
        limits/locked_pages_keep_only_themselves.c: BACKENDS, "200", "3000", "100000";
        limits/calloc_is_zero_where_madvise_does_nothing.c: BACKENDS, "from-the-start", "later";
        limits/a_locked_heap_takes_no_faults.c: BACKENDS;
        limits/many_large_blocks_need_few_mappings.c: DEFAULT, "100000 140000", "6000 530000", "10000 9000000", "";
        limits/seccomp_sees_only_mallocs_usual_calls.c: BACKENDS;
        #[cfg(target_arch = "x86_64")]
        limits/each_system_call_may_fail.c: BACKENDS;
        #[cfg(target_arch = "x86_64")]
        signals/a_handler_may_allocate_at_every_instruction.c: BACKENDS, "every", "once";
        layout/large_arrays_start_in_many_cache_sets.c: DEFAULT;
        layout/blocks_take_little_more_than_their_size.c: DEFAULT,
            "aligned", "shrunk", "replaced 1024", "replaced 2048", "replaced 8192";
        layout/grown_buffers_leave_no_mappings.c: DEFAULT, "trim", "go-on";
        layout/the_heap_does_not_creep.c: DEFAULT, "100000", "1000000";
        memory/phases_reuse_each_others_memory.c: DEFAULT;
        memory/a_sleeping_builder_pins_nothing.c: DEFAULT, "thread 128", "thread 3000", "main 128", "main 3000";
        memory/one_consumer_does_not_grow.c: DEFAULT;
        memory/short_threads_leave_only_their_blocks.c: DEFAULT;
        memory/idle_threads_are_cheap.c: DEFAULT;
        memory/a_freed_spike_goes_back.c: DEFAULT,
            "100 in-order", "400 shuffled", "3000 shuffled", "8192 shuffled", "100000 shuffled",
            "400 threaded", "3000 threaded", "100000 threaded", "209715200 whole";
        memory/a_spike_on_many_threads_goes_back.c: DEFAULT | MANY_CPUS,
            "200 4 own", "200 32 other", "3000 4 other", "3000 32 own", "3000 64 other", "20000 8 own",
            "100000 32 other";
        memory/trim_returns_all_free_pages.c: DEFAULT, "64 0", "64 500", "3000 0", "3000 50", "100000 0";
        memory/growing_a_block_makes_no_second_copy.c: DEFAULT;
        memory/purge_delay_chooses_memory_or_speed.c: DELAYS;
        memory/background_thread_returns_idle_memory.c: BACKGROUND;
    }

    #[test]
    #[cfg(target_arch = "x86_64")]
    fn an_interrupted_malloc_reads_no_unmapped_slab() {
        let source = "tests/hosts/signals/a_handler_may_allocate_at_every_instruction.c";
        passes(source, &DEFAULT, &["unmapped"]);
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
    fn a_limit_holds_while_a_fork_is_under_way() {
        passes(
            "tests/hosts/limits/the_reserve_keeps_to_the_limit.c",
            &["LIMIT=32M OUTPUT=/dev/null"],
            &["100", "3000", "1000000"],
        );
    }

    /// In one process of ten, the heap lies across two leaves of the map. SLAB has the most metadata.
    #[test]
    fn locked_memory_stays_small_wherever_the_heap_lies() {
        let source = "tests/hosts/limits/locked_memory_stays_small_and_calloc_is_zero.c";
        passes(source, &["BACKEND=slab"; 60], &[]);
    }

    #[test]
    fn sampling_fails_no_call() {
        let limited = "LIMIT=32M PROFILE_INTERVAL=1k OUTPUT=/dev/null";
        let settings = ["", "BACKEND=hardened", CHECKED[0]].map(|mode| format!("{limited} {mode}"));
        passes(
            "tests/hosts/limits/sampling_fails_no_call.c",
            &settings.each_ref().map(String::as_str),
            &["process malloc", "process realloc", "heap malloc", "heap realloc"],
        );
    }

    #[test]
    fn a_limit_reaches_sleeping_threads() {
        let limited = BACKENDS.map(|backend| &*format!("LIMIT=64M {backend}").leak());
        passes("tests/hosts/memory/sleeping_threads_give_up_their_caches.c", &limited, &["limit"]);
    }

    #[test]
    fn a_strangers_block_is_named() {
        let binary = program("tests/hosts/other_allocators/a_strangers_block_is_named.c");
        for library in ["libjemalloc.so.2", "libtcmalloc_minimal.so.4"] {
            for (size, call) in
                [("48", "free"), ("1024", "realloc"), ("4096", "size"), ("3000000", "free")]
            {
                let report = aborted(preloaded(&binary, "").args([library, size, call]));
                assert!(
                    report.lines().count() == 1 && report.contains("another allocator"),
                    "{report}"
                );
            }
        }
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

    const HARDENED: [&str; 2] = ["BACKEND=hardened", "BACKEND=hardened PURGE_DELAY=never"];

    programs! {
        misuse/a_second_free_is_stopped.c: DEFAULT;
        misuse/a_second_free_is_stopped_after_two_trims.c: DEFAULT;
        #[cfg(target_arch = "x86_64")]
        misuse/a_second_free_is_stopped_in_a_batch.c: DEFAULT;
        misuse/a_write_after_free_steers_no_malloc.c: DEFAULT;
        misuse/the_hardened_backend_stops_each_mistake.c: HARDENED;
        limits/trims_that_return_nothing_leave_no_trace.c: HARDENED;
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
