//! From bytes to text. A legacy code page is refused, since nothing in a file says which one it is.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DecodeError {
    #[error("line {line}: byte 0x{byte:02X} is not UTF-8, and the file does not name its code page: save it as UTF-8")]
    CodePage { line: usize, byte: u8 },
    #[error("it starts as UTF-16 but is damaged or cut short: save it again as UTF-8")]
    DamagedUtf16,
    #[error("it is {0}, not text that can be read: export or save it as UTF-8 text")]
    NotText(&'static str),
    #[error("line {line}: there is a zero byte, so the file is binary or mixes encodings: save it as UTF-8 text")]
    ZeroByte { line: usize },
}

const SIGNATURES: [(&[u8], &str); 5] = [
    (b"PK\x03\x04", "a spreadsheet or a zip archive"),
    (b"\xD0\xCF\x11\xE0", "an Excel workbook"),
    (b"\x1F\x8B", "compressed with gzip"),
    (b"\xFF\xFE\0\0", "UTF-32"),
    (b"\0\0\xFE\xFF", "UTF-32"),
];

pub fn decode(bytes: Vec<u8>) -> Result<String, DecodeError> {
    if let Some((_, kind)) = SIGNATURES.iter().find(|(signature, _)| bytes.starts_with(signature)) {
        return Err(DecodeError::NotText(kind));
    }
    let encoding = Encoding::for_bom(&bytes).map_or_else(|| unmarked_encoding(&bytes), |(encoding, _)| encoding);
    let text = if encoding == UTF_8 {
        String::from_utf8(bytes).map_err(|error| {
            let (valid, rest) = error.as_bytes().split_at(error.utf8_error().valid_up_to());
            DecodeError::CodePage { line: line_after(valid), byte: rest[0] }
        })?
    } else {
        encoding.decode_without_bom_handling_and_without_replacement(&bytes).ok_or(DecodeError::DamagedUtf16)?.into()
    };
    match text.find('\0') {
        Some(at) => Err(DecodeError::ZeroByte { line: line_after(&text.as_bytes()[..at]) }),
        None => Ok(tidy(text)),
    }
}

/// Refuses a file by its first bytes, if nothing that follows could make it text.
pub fn check_start(bytes: &[u8]) -> Result<(), DecodeError> {
    let whole_characters = bytes.iter().rposition(u8::is_ascii).map_or(0, |last| last + 1);
    // UTF-16 may still be cut within a character.
    decode(bytes[..whole_characters].to_vec())
        .err()
        .filter(|error| *error != DecodeError::DamagedUtf16)
        .map_or(Ok(()), Err)
}

/// Text in UTF-8 has no zero bytes. In UTF-16 each ASCII character has one, always on the same side.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    let sample = &bytes[..bytes.len().min(4096)];
    let zeros = |side: usize| sample.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
    let (even, odd) = (zeros(0), zeros(1));
    match even.max(odd) * 8 > sample.len() {
        true if odd > 4 * even => UTF_16LE,
        true if even > 4 * odd => UTF_16BE,
        _ => UTF_8,
    }
}

/// Drops byte-order marks, also those that joining files leaves inside, and the end mark of DOS.
fn tidy(text: String) -> String {
    if !text.contains(['\r', '\u{feff}', '\u{1a}']) {
        return text;
    }
    text.trim_end_matches('\u{1a}').replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n")
}

pub(super) fn line_after(bytes: &[u8]) -> usize {
    1 + bytes.iter().filter(|&&byte| byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        for saved in ["id\r\nzürich\r\n", "\u{feff}id\rzürich\r"] {
            let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes().to_vec(), little, big] {
                assert_eq!(decode(bytes).unwrap(), "id\nzürich\n");
            }
        }
    }

    #[test]
    fn what_would_need_a_guess_is_refused() {
        assert_eq!(decode(b"id\nz\xFCrich".into()), Err(DecodeError::CodePage { line: 2, byte: 0xFC }));
        assert_eq!(decode(b"\xFF\xFEi\0d".into()), Err(DecodeError::DamagedUtf16));
        assert_eq!(decode(b"id,zone\nn1,a\nn\0".into()), Err(DecodeError::ZeroByte { line: 3 }));
        assert!(matches!(decode(b"PK\x03\x04".into()), Err(DecodeError::NotText(_))));
    }
}
