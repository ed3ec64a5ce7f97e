//! The QUIC transport's frame decoder, on both streams: `cargo fuzz run frame -- -malloc_limit_mb=64`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| jcoupling_quic::decode_anything(input));
