//! Numeric literals, as Java writes them.

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Number {
    Int(i64),
    /// 9223372036854775808, which is in range only after a minus sign.
    MagnitudeOfMin,
    Float(f64),
}

pub(super) const OUT_OF_RANGE: &str = "this number is out of range";
const MALFORMED: &str = "this is not a valid number, and a header name cannot start with a digit";

type Parsed<T> = Result<T, &'static str>;

/// Java's `float` or `double`.
#[derive(Clone, Copy)]
enum Precision {
    Single,
    Double,
}

pub(super) fn parse(literal: &str) -> Parsed<Number> {
    let literal = literal.to_ascii_lowercase();
    match (literal.strip_prefix("0x"), literal.strip_prefix("0b")) {
        (Some(hex), _) if hex.contains('p') => float(hex, 16, 'p'),
        (Some(hex), _) => integer(hex, 16),
        (_, Some(binary)) => integer(binary, 2),
        _ if literal.contains(['.', 'e', 'f', 'd']) => float(&literal, 10, 'e'),
        _ => integer(&literal, if literal.starts_with('0') { 8 } else { 10 }),
    }
}

/// Checks a run of digits and drops its underscores, which may stand only between digits.
fn digits(run: &str, radix: u32) -> Parsed<String> {
    let valid = !run.starts_with('_') && !run.ends_with('_') && run.chars().all(|c| c == '_' || c.is_digit(radix));
    valid.then(|| run.replace('_', "")).ok_or(MALFORMED)
}

fn integer(literal: &str, radix: u32) -> Parsed<Number> {
    let run = literal.strip_suffix('l').unwrap_or(literal);
    let digits = match digits(run, radix) {
        Err(_) if radix == 8 && digits(run, 10).is_ok() => return Err("a number that starts with 0 is octal"),
        Ok(digits) if !digits.is_empty() => digits,
        _ => return Err(MALFORMED),
    };
    let magnitude = u64::from_str_radix(&digits, radix).map_err(|_| OUT_OF_RANGE)?;
    match i64::try_from(magnitude) {
        Ok(value) => Ok(Number::Int(value)),
        // The other bases spell out all 64 bits, the sign among them.
        Err(_) if radix != 10 => Ok(Number::Int(magnitude.cast_signed())),
        Err(_) if magnitude == i64::MIN.unsigned_abs() => Ok(Number::MagnitudeOfMin),
        Err(_) => Err(OUT_OF_RANGE),
    }
}

fn float(literal: &str, radix: u32, exponent_mark: char) -> Parsed<Number> {
    let (literal, precision) = match literal.strip_suffix('f') {
        Some(literal) => (literal, Precision::Single),
        None => (literal.strip_suffix('d').unwrap_or(literal), Precision::Double),
    };
    let (significand, exponent) = literal.split_once(exponent_mark).unwrap_or((literal, "0"));
    let (whole, fraction) = significand.split_once('.').unwrap_or((significand, ""));
    let (whole, fraction) = (digits(whole, radix)?, digits(fraction, radix)?);
    let magnitude = digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent), 10)?;
    if magnitude.is_empty() || (whole.is_empty() && fraction.is_empty()) {
        return Err(MALFORMED);
    }
    let magnitude = i64::from(magnitude.parse().unwrap_or(i32::MAX));
    let exponent = if exponent.starts_with('-') { -magnitude } else { magnitude };

    let (all_digits, places) = (whole + &fraction, fraction.len() as i64);
    if all_digits.bytes().all(|digit| digit == b'0') {
        return Ok(Number::Float(0.0));
    }
    let decimal = || format!("{all_digits}e{}", exponent - places);
    let value = match (radix, precision) {
        (16, _) => hex_float(&all_digits, exponent - 4 * places, precision),
        (_, Precision::Single) => decimal().parse::<f32>().map_err(|_| MALFORMED)?.into(),
        (_, Precision::Double) => decimal().parse().map_err(|_| MALFORMED)?,
    };
    if value == 0.0 || value.is_infinite() { Err(OUT_OF_RANGE) } else { Ok(Number::Float(value)) }
}

/// `digits × 2^exponent`, rounded once, with ties to even.
fn hex_float(digits: &str, mut exponent: i64, precision: Precision) -> f64 {
    let mut bits = 0u128;
    for digit in digits.chars().filter_map(|digit| digit.to_digit(16)) {
        if bits >> 96 == 0 {
            bits = bits << 4 | u128::from(digit);
        } else {
            // Digits this far down can only break a tie.
            bits |= u128::from(digit != 0);
            exponent += 4;
        }
    }
    let (width, least_exponent) = match precision {
        Precision::Single => (24, -149),
        Precision::Double => (53, -1074),
    };
    let excess = (i64::from(128 - bits.leading_zeros()) - width).max(least_exponent - exponent);
    if excess > 0 {
        let shift = excess.min(120);
        let tie_goes_up = bits >> shift & 1;
        bits = (bits + (1 << (shift - 1)) - 1 + tie_goes_up) >> shift;
        exponent += excess;
    }
    // In two steps, because the least powers of two have no exponent field of their own.
    let power = |exponent: i64| f64::from_bits(((exponent.min(1023) + 1023) as u64) << 52);
    let value = bits as f64 * power(exponent / 2) * power(exponent - exponent / 2);
    match precision {
        Precision::Single => (value as f32).into(),
        Precision::Double => value,
    }
}
