//! One libFuzzer target for all parsers. `CONTENT_TYPE` says which one gets the input.
#![no_main]

use std::sync::LazyLock;

static CONTENT_TYPE: LazyLock<String> = LazyLock::new(|| std::env::var("CONTENT_TYPE").unwrap_or_default());

// The fuzzer's own hook would end the process on a library's panic, which the readers catch.
libfuzzer_sys::fuzz_target!(init: drop(std::panic::take_hook()), |body: &[u8]| depthrank::fuzzing::read_and_rank(&CONTENT_TYPE, body));
