//! No selector panics the parser or the matcher, and each one that parses obeys the laws of logic.

#![no_main]

use jcoupling_core::{ErrorKind, Message, Selector};

libfuzzer_sys::fuzz_target!(|input: &str| {
    // What follows a NUL is the text that LIKE and IN are tried on.
    let (text, header) = input.split_once('\0').unwrap_or((input, "aé%_"));
    let selector = match Selector::parse(text) {
        Ok(selector) => selector,
        Err(error) => {
            assert_eq!(error.kind(), ErrorKind::Invalid);
            assert!(error.cause().contains("column"), "{error}");
            return;
        }
    };
    assert_eq!(selector.as_str(), text);

    let message = Message::new("")
        .with_header("s", header)
        .with_header("b", true)
        .with_header("i", i64::MIN)
        .with_header("z", 0)
        .with_header("x", 2.5)
        .with_header("n", f64::NAN)
        .with_header("r", vec![0xff]);
    let matches = selector.matches(&message);
    // These fail to parse only if the selector is empty or at a limit.
    if let Ok(negated) = Selector::parse(&format!("NOT ({text})")) {
        assert!(!(matches && negated.matches(&message)));
    }
    if let Ok(same) = Selector::parse(&format!("NOT NOT ({text}) AND TRUE OR FALSE")) {
        assert_eq!(same.matches(&message), matches);
    }
});
