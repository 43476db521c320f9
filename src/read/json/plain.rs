//! A fast path for the most common large body, a matrix of numbers, on which `serde_json` spends most of its time in
//! per-number visitor calls. Any other input gives `None`, and the general reader then reads it or reports the error.

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::read::parsing::Numbers;
use crate::table::Tensor;
use crate::util::control::Control;

/// The maximum number of fields in a request's JSON object.
pub const MAX_FIELDS: usize = 64;

/// Reads a text that consists of one matrix.
pub fn matrix(text: &str, control: &Control) -> Option<Tensor> {
    let mut cursor = Cursor { text, offset: 0 };
    let matrix = cursor.matrix(control)?;
    cursor.next_token().is_none().then_some(matrix)
}

/// Reads an object whose `points` are a matrix. Also returns its other fields, as text.
pub fn object<'a>(text: &'a str, control: &Control) -> Option<(Tensor, Vec<(String, &'a str)>)> {
    let mut cursor = Cursor { text, offset: 0 };
    let mut points = None;
    let mut fields = Vec::new();
    cursor.expect(b'{')?;
    while fields.len() < MAX_FIELDS {
        let field: String = cursor.value()?;
        cursor.expect(b':')?;
        if field == "points" && points.is_none() {
            points = Some(cursor.matrix(control)?);
        } else {
            fields.push((field, cursor.value::<&RawValue>()?.get()));
        }
        if !cursor.has_next(b'}')? {
            return cursor.next_token().is_none().then_some((points?, fields));
        }
    }
    None
}

struct Cursor<'a> {
    text: &'a str,
    offset: usize,
}

impl<'a> Cursor<'a> {
    fn matrix(&mut self, control: &Control) -> Option<Tensor> {
        let mut numbers = Numbers::new(control);
        let mut rows = 0;
        let mut columns = None;
        self.expect(b'[')?;
        loop {
            let len = self.row(&mut numbers)?;
            rows += 1;
            if len != *columns.get_or_insert(len) || control.limits.check_shape(rows, len).is_err() {
                return None;
            }
            if !self.has_next(b']')? {
                return Some(Tensor { shape: vec![rows, len], values: numbers.finish() });
            }
        }
    }

    /// Reads one row, and returns its length.
    fn row(&mut self, numbers: &mut Numbers) -> Option<usize> {
        // A local copy of the cursor stays in registers.
        let mut cursor = Self { ..*self };
        let mut len = 0;
        cursor.expect(b'[')?;
        loop {
            while let Some(byte) = cursor.byte_and_comma() {
                numbers.push_byte(byte).ok()?;
                len += 1;
            }
            numbers.push(cursor.number()?).ok()?;
            len += 1;
            if !cursor.has_next(b']')? {
                *self = cursor;
                return Some(len);
            }
        }
    }

    /// Reads an integer below 256 and the comma after it, or consumes nothing but spaces. For numbers as short as
    /// pixels and counts, a mispredicted branch on their length would dominate the time, so four bytes are parsed at
    /// once.
    #[inline(always)]
    fn byte_and_comma(&mut self) -> Option<u8> {
        self.skip_spaces();
        let text = u32::from_le_bytes(*self.text.as_bytes().get(self.offset..)?.first_chunk()?);
        // XOR with '0' turns each digit into its value. Adding 0x76 then sets the top bit of any byte above 9.
        let digits = text ^ 0x3030_3030;
        let above_nine = (digits.wrapping_add(0x7676_7676) | digits) & 0x8080_8080;
        let len = above_nine.trailing_zeros() / 8;
        if !(1..4).contains(&len) || (text >> (8 * len)) as u8 != b',' {
            return None;
        }
        let [_, hundreds, tens, ones] = (digits << (32 - 8 * len)).to_le_bytes().map(u32::from);
        let value = 100 * hundreds + 10 * tens + ones;
        // JSON forbids leading zeros, so a number of `len` digits has a minimum value.
        let without_leading_zero = [0, 0, 10, 100][len as usize];
        if !(without_leading_zero..256).contains(&value) {
            return None;
        }
        self.offset += len as usize + 1;
        Some(value as u8)
    }

    #[inline(always)]
    fn number(&mut self) -> Option<f64> {
        self.skip_spaces();
        let rest = self.text.as_bytes().get(self.offset..)?;
        let sign = usize::from(rest.first() == Some(&b'-'));
        let mut end = sign;
        let mut integer = 0u32;
        while let Some(digit @ b'0'..=b'9') = rest.get(end) {
            end += 1;
            integer = integer.wrapping_mul(10).wrapping_add((digit - b'0').into());
        }
        let digits = end - sign;
        if digits == 0 || (digits > 1) & (rest[sign] == b'0') {
            return None;
        }
        let (value, len): (f64, _) = match rest[end..] {
            [b'.', b'0'..=b'9', ..] | [b'e' | b'E', ..] => finite_prefix(&rest[sign..])?,
            [b'.', ..] => return None,
            _ if digits > 9 => finite_prefix(&rest[sign..])?,
            _ => (integer.into(), digits),
        };
        self.offset += sign + len;
        // A branch on the sign would be mispredicted half of the time.
        Some(value * [1.0, -1.0][sign])
    }

    fn value<T: Deserialize<'a>>(&mut self) -> Option<T> {
        let mut values = serde_json::Deserializer::from_str(self.text.get(self.offset..)?).into_iter();
        let value = values.next()?.ok()?;
        self.offset += values.byte_offset();
        Some(value)
    }

    /// Consumes a comma and returns true, or consumes the `closing` bracket and returns false.
    #[inline(always)]
    fn has_next(&mut self, closing: u8) -> Option<bool> {
        self.next_token().filter(|&token| token == b',' || token == closing).map(|token| token == b',')
    }

    #[inline(always)]
    fn expect(&mut self, token: u8) -> Option<()> {
        (self.next_token()? == token).then_some(())
    }

    #[inline(always)]
    fn next_token(&mut self) -> Option<u8> {
        self.skip_spaces();
        let token = *self.text.as_bytes().get(self.offset)?;
        self.offset += 1;
        Some(token)
    }

    #[inline(always)]
    fn skip_spaces(&mut self) {
        while matches!(self.text.as_bytes().get(self.offset), Some(b' ' | b'\n' | b'\r' | b'\t')) {
            self.offset += 1;
        }
    }
}

/// Parses the finite number at the start of `text`, and returns it with its length in bytes.
fn finite_prefix(text: &[u8]) -> Option<(f64, usize)> {
    fast_float2::parse_partial(text).ok().filter(|(value, _): &(f64, _)| value.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accepts_exactly_the_matrices_that_serde_json_accepts() {
        #[derive(Deserialize)]
        struct Body {
            points: Vec<Vec<f64>>,
        }
        let mut random = fastrand::Rng::with_seed(10);
        let mut accepted = 0;
        let control = &Control::default();
        let valid = r#"{"k": 1, "points": [[0,255, 37 ], [256,-12,9], [1.5e-3, 98765432109876543210, -0.25],[7E+30,10,4294967297]] ,"x":["]"]}"#;
        for _ in 0..50_000 {
            let mut text = valid.to_owned();
            for _ in 0..random.usize(0..4) {
                let offset = random.usize(..text.len());
                let alphabet = "0019.-+eE,[]} \n\x0cn";
                let replaced = offset..offset + random.usize(0..2);
                text.replace_range(replaced, &alphabet[random.usize(..alphabet.len())..][..random.usize(0..2)]);
            }
            let points = object(&text, control).map(|(points, _)| points);
            let read = points.map(|points| (points.shape, points.values.into_doubles(control).unwrap().to_vec()));
            let rows = serde_json::from_str::<Body>(&text).ok().map(|body| body.points);
            let is_matrix = |rows: &Vec<Vec<f64>>| rows.iter().all(|row| row.len() == rows[0].len().max(1));
            let expected = rows.filter(|rows| !rows.is_empty() && is_matrix(rows));
            assert_eq!(read, expected.map(|rows| (vec![rows.len(), rows[0].len()], rows.concat())), "{text}");
            accepted += usize::from(read.is_some());
        }
        assert!((15_000..40_000).contains(&accepted), "{accepted}");
    }
}
