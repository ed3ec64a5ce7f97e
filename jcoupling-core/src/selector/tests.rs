use std::time::{Duration, SystemTime};

use super::like::Like;
use super::*;

fn message() -> Message {
    Message::new("")
        .with_header("yes", true)
        .with_header("no", false)
        .with_header("n", 17)
        .with_header("x", 2.5)
        .with_header("nan", f64::NAN)
        .with_header("name", "O'Neil")
        .with_header("digits", "17")
        .with_header("raw", vec![1, 2])
        .with_header("größe€", 3)
}

/// Tells unknown from false by asking for the negation too.
fn truth_of(text: &str, message: &Message) -> Option<bool> {
    let matches = |text: &str| Selector::parse(text).unwrap_or_else(|error| panic!("{text}: {error}")).matches(message);
    match (matches(text), matches(&format!("NOT ({text})"))) {
        (false, false) => None,
        (truth, negation) => Some(truth).inspect(|_| assert_ne!(truth, negation, "{text}")),
    }
}

/// Checks each of the selectors that semicolons separate.
#[track_caller]
fn all(expected: Option<bool>, selectors: &str) {
    for text in selectors.split(';') {
        assert_eq!(truth_of(text, &message()), expected, "{text}");
    }
}

#[track_caller]
fn refusal(text: &str) -> String {
    let error = Selector::parse(text).expect_err(text);
    assert_eq!(error.kind(), ErrorKind::Invalid);
    error.to_string()
}

#[test]
fn an_empty_selector_matches_everything() {
    for text in ["", " \t\r\n\x0c"] {
        assert!(Selector::parse(text).unwrap().matches(&Message::new("")));
    }
}

#[test]
fn selectors_are_equal_by_text_and_serialise_as_text() {
    let selector = Selector::parse("n > 1").unwrap();
    assert_eq!(serde_json::to_string(&selector).unwrap(), r#""n > 1""#);
    assert_eq!(serde_json::from_str::<Selector>(r#""n > 1""#).unwrap(), selector);
    assert_ne!(Selector::parse("n>1").unwrap(), selector);
}

#[test]
fn logic_has_three_values() {
    all(Some(true), "yes OR gone; gone OR yes; yes AND yes; NOT no; NOT NOT yes; gone IS NULL; no IS NOT NULL");
    all(Some(false), "no AND gone; gone AND no; no OR no; yes IS NULL; gone IS NOT NULL");
    all(None, "gone; yes AND gone; gone OR no; gone = gone; gone <> 1; -gone = 0; gone + 1 > 0; (gone > 1) = TRUE");
    all(None, "gone IN ('a'); gone NOT IN ('a'); gone LIKE '%'; gone NOT LIKE '%'; gone BETWEEN 1 AND 2");
}

#[test]
fn operators_bind_as_specified() {
    all(Some(true), "yes OR yes AND no; NOT yes OR yes; NOT n = 1; 2 + 3 * 4 = 14; (2 + 3) * 4 = 20; 9 - 3 - 2 = 4");
    all(Some(true), "24 / 4 / 3 = 2; 7 / 2 * 2 = 6; 2 - -2 = 4; --2 = +2; n BETWEEN 1 AND 20 AND yes; (n > 1) = yes");
    all(Some(false), "NOT no AND no; (yes OR yes) AND no");
}

#[test]
fn keywords_ignore_case_and_identifiers_do_not() {
    all(Some(true), "yes aNd nOt FaLsE; name Like 'O!%%' eScApE '!' oR true; N is null; n not between 1 and 2");
    all(
        Some(true),
        "größe€ = 3; $a IS NULL; मूल्य IS NULL; _ IS NULL; android IS NULL; nullable IS NULL; yes\tAND\r\n(n=17)AND(yes)",
    );
}

#[test]
fn arithmetic_is_javas() {
    all(Some(true), "17/4 = 4; -17/4 = -4; 17/4.0 = 4.25; n/2 = 8; x*2 = 5; 1/2*2.0 = 0; n = 17.0; -0.0 = 0; -x < 0");
    all(Some(true), "9007199254740993 <> 9007199254740992; 9007199254740993 = 9007199254740992.0; 1e308*10 > 1e308");
    all(Some(true), "9223372036854775807 + 1 = -9223372036854775808; 4294967296 * 4294967296 = 0; 2147483647 + 1 > 0");
    all(Some(true), "-9223372036854775808 / -1 < 0; -(-9223372036854775808) < 0; -9223372036854775808 - 1 > 0");
    all(None, "n / 0 = 0; n / 0.0 > 0; x / 0 > 0; 0.0 / -0.0 = 0");
    all(Some(false), "nan = nan; nan < 1; nan >= 1; nan BETWEEN 0 AND 1; nan NOT BETWEEN 0 AND 1");
    all(Some(true), "nan <> nan");
}

#[test]
fn unlike_types_compare_false_and_never_convert() {
    all(Some(false), "digits = 17; digits <> 17; digits > 1; n = '17'; n <> '17'; yes = 1; yes <> 'true'; 1 = 'a'");
    all(Some(false), "name > digits; name >= name; yes > no; raw = 'a'; n LIKE '17'; n IN ('17')");
    all(Some(false), "digits BETWEEN 1 AND 20; digits NOT BETWEEN 1 AND 2");
    all(Some(true), "n NOT IN ('17'); n NOT LIKE '17'; raw = raw; raw IS NOT NULL; yes <> no; name <> digits");
    all(None, "digits + 1 = 18; +digits = '17'; -yes = 1; n; name AND yes");
}

#[test]
fn between_is_two_comparisons() {
    all(Some(true), "n BETWEEN 17 AND 17; n BETWEEN x AND x * 10; n NOT BETWEEN 20 AND 1; n NOT BETWEEN gone AND 5");
    all(Some(false), "n BETWEEN 20 AND 1; n BETWEEN 20 AND gone; n NOT BETWEEN 17 AND 18");
    all(None, "n BETWEEN 1 AND gone; n NOT BETWEEN gone AND 20");
}

#[test]
fn strings_are_exact() {
    all(Some(true), r"name = 'O''Neil'; name IN ('z', 'O''Neil', 'a'); '' = ''; '''' <> ''; '\' = '\'; 'é' = 'é'");
    all(Some(false), "name = 'o''neil'; name = 'O''Neil '; name IN ('O', 'Neil')");
}

#[test]
fn numbers_are_written_as_in_java() {
    all(Some(true), "0x1F = 31; 0XfL = 15; 017 = 15; 0_7 = 7; 0 = 00; 0L = 0; 0b101 = 5; 1__000l = 1000; 0x1e+1 = 31");
    all(Some(true), "0xFFFFFFFF = 4294967295; 0xffffffffffffffff = -1; 0x8000000000000000 = -9223372036854775808L");
    all(Some(true), "7E3 = 7000; 7. = 7; .5 = 0.5; 1.e-1 = .1; 1d/2 = .5; 1F/2 = .5; 09.5 = 9.5; 1_0.2_5e0_1 = 102.5");
    all(Some(true), "1.1f <> 1.1; 1.1f = 1.100000023841858; 4.9e-324 > 0; 0e99999999999 = 0; 0x1f = 31; 0x1d = 29");
    all(Some(true), "0x1.8p1 = 3; 0x.8P0 = .5; 0x800p-3d = 256; 0x1p-1074 = 4.9e-324; 0x1.8p-1075 = 4.9e-324");
    all(Some(true), "0x1.fffffffffffffp1023 = 1.7976931348623157e308; 0x1.000001p0f = 1; 0x1.000003p0f = 0x1.000004p0");
    all(Some(true), "0x1.00000000000008p0 = 1; 0x1.000000000000080000000000000000000001p0 = 0x1.0000000000001p0");
    for bad in "1_ 1_.0 1._0 1e 1e+ 1e_1 0x 0x_1 0b 0b2 0x1.8 0xp1 0x1p 1.0L 1LL 1.2.3 1fd 1st 1é".split(' ') {
        assert!(refusal(&format!("n = {bad} ")).contains("column 5: this is not a valid number"), "{bad}");
    }
    let too_large = "9223372036854775808 9223372036854775809 0x10000000000000000 1e309 1e39f 0x1p1024 0x1p128f";
    for bad in too_large.split(' ').chain(["1e-400", "0x1p-1075", "0x1p-99999999999", "0x1p99999999999"]) {
        assert!(refusal(&format!("n = {bad}")).contains("column 5: this number is out of range"), "{bad}");
    }
}

#[test]
fn jms_names_fall_back_to_the_fields() {
    let sent_at = SystemTime::UNIX_EPOCH + Duration::from_micros(1_234_567);
    let message = Message::new("").with_correlation_id("order-7").with_sent_at(sent_at);
    let text = format!("JMSMessageID = '{}' AND JMSCorrelationID LIKE '%-7' AND JMSTimestamp = 1234", message.id());
    assert_eq!(truth_of(&text, &message), Some(true));
    assert_eq!(truth_of("JMSMessageID IN ('ID:1')", &message.clone().with_id("ID:1")), Some(true));
    assert_eq!(truth_of("JMSTimestamp = 5", &message.with_header("JMSTimestamp", 5)), Some(true));
    all(Some(true), "JMSCorrelationID IS NULL; JMSTimestamp IS NULL; jmsmessageid IS NULL");
}

#[test]
fn errors_name_the_column_and_the_cause() {
    for (text, expected) in [
        ("n >", "column 4: expected a header name or a value, found the end"),
        ("größe = 'x", "column 9: this string has no closing quote"),
        ("a = 1\n  AMD b", "line 2, column 3: expected an operator or the end, found `AMD`"),
        ("(a = 1", "column 7: expected an operator or `)`, found the end"),
        ("a = b = c", "column 7: expected an operator or the end, found `=`"),
        ("a = \"b\"", "column 5: unexpected character '\"'; a string is written in plain single quotes"),
        ("a != 1", "column 3: unexpected character '!'; write <> or NOT"),
        ("a \x1b", r"column 3: unexpected character '\u{1b}'"),
        ("a = NULL", "column 5: NULL is not a value; write IS NULL or IS NOT NULL"),
        ("a = 08", "column 5: a number that starts with 0 is octal"),
        (" 3 + 5", "column 2: expected a condition, found a number"),
        ("a OR 'b'", "column 6: expected a condition, found a string"),
        ("NOT 1", "column 5: expected a condition, found a number"),
        ("a > 'b'", "column 5: expected a number, found a string"),
        ("TRUE + 1 = 2", "column 1: expected a number, found a condition"),
        ("a BETWEEN 'a' AND 'z'", "column 11: expected a number, found a string"),
        ("a BETWEEN 1 OR 2", "column 13: expected AND, found `OR`"),
        ("a IN ()", "column 7: expected a string in single quotes, found `)`"),
        ("a IN ('a', 1)", "column 12: expected a string in single quotes, found `1`"),
        ("a NOT NULL", "column 7: expected BETWEEN, IN or LIKE, found `NULL`"),
        ("a IS TRUE", "column 6: expected NULL, found `TRUE`"),
        ("a + 1 IS NULL", "column 1: IS NULL needs a header name on its left"),
        ("a LIKE b", "column 8: expected a string in single quotes, found `b`"),
        ("a LIKE 'x' ESCAPE ''", "column 19: ESCAPE takes exactly one character"),
        ("a LIKE 'x' ESCAPE 'ab'", "column 19: ESCAPE takes exactly one character"),
        ("a LIKE 'x!' ESCAPE '!'", "column 8: in this pattern, the escape '!' must be followed by %, _ or itself"),
    ] {
        assert_eq!(refusal(text), format!("invalid selector at {expected}"));
    }
}

#[test]
fn length_and_nesting_are_limited_and_chains_are_not() {
    let check = || {
        let nest = |open: &str, depth| format!("{}yes{}", open.repeat(depth), ")".repeat(depth));
        for open in ["(", "(no OR yes AND yes = "] {
            assert!(Selector::parse(&nest(open, 64)).unwrap().matches(&message()));
            assert!(refusal(&nest(open, 65)).contains("at most 64 deep"));
        }
        for prefix in ["(", "NOT ", "-", "+"] {
            assert!(refusal(&prefix.repeat(10_000)).contains("at most 64 deep"));
        }
        all(Some(true), &format!("{}yes", "no OR ".repeat(10_000)));
        all(Some(true), &format!("{}yes", "yes AND ".repeat(8_000)));
        all(Some(true), &format!("{}1 = 30001", "1+".repeat(30_000)));
        assert!(Selector::parse(&" ".repeat(MAX_BYTES)).is_ok());
        assert!(refusal(&"€".repeat(MAX_BYTES)).contains("at most 65536 bytes"));
    };
    std::thread::Builder::new().stack_size(1 << 20).spawn(check).unwrap().join().unwrap();
}

fn strings_over(alphabet: &str, longest: usize) -> Vec<String> {
    let extend = |short: &String| alphabet.chars().map(|c| format!("{short}{c}")).collect::<Vec<_>>();
    let lengths = std::iter::successors(Some(vec![String::new()]), |all| Some(all.iter().flat_map(extend).collect()));
    lengths.take(longest + 1).flatten().collect()
}

#[test]
fn like_agrees_with_its_definition_on_all_short_patterns() {
    fn by_definition(pattern: &[char], text: &[char]) -> bool {
        match (pattern, text) {
            ([], _) => text.is_empty(),
            (['%', rest @ ..], _) => (0..=text.len()).any(|skipped| by_definition(rest, &text[skipped..])),
            ([wanted, rest @ ..], [c, text @ ..]) => (*wanted == '_' || wanted == c) && by_definition(rest, text),
            (_, []) => false,
        }
    }
    let chars = |text: &str| text.chars().collect::<Vec<_>>();
    let texts = strings_over("aé", 5);
    for pattern in strings_over("aé%_", 6) {
        let (like, pattern_chars) = (Like::new(&pattern, None).unwrap(), chars(&pattern));
        for text in &texts {
            assert_eq!(like.matches(text), by_definition(&pattern_chars, &chars(text)), "{text:?} LIKE {pattern:?}");
        }
    }
}

#[test]
fn like_escapes_and_has_no_other_special_characters() {
    for (text, pattern, expected) in [
        ("100%", "100!%", true),
        ("1000", "100!%", false),
        ("a_b", "%!_%", true),
        ("ab", "%!_%", false),
        ("a!b", "a!!_", true),
        ("a\nb", "a_b", true),
        ("abc", "a.*", false),
        (r"[a]\", r"[a]\", true),
        ("ABC", "abc", false),
    ] {
        assert_eq!(Like::new(pattern, Some('!')).unwrap().matches(text), expected, "{text:?} LIKE {pattern:?}");
    }
}

#[test]
fn like_finishes_on_patterns_that_defeat_backtracking() {
    let text = "a".repeat(60_000);
    for pattern in [format!("{}%b%", "%a".repeat(5_000)), format!("%{}ab%", "a_".repeat(511))] {
        let like = Like::new(&pattern, None).unwrap();
        assert!(!like.matches(&text));
        assert!(like.matches(&format!("{text}b")));
    }
    assert!(refusal(&format!("a LIKE '%{}%'", "_".repeat(1025))).contains("at most 1024 characters"));
}
