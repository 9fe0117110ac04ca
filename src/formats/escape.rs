//! Keeps users' text from acting on a terminal.

use std::borrow::Cow;

/// Users' text with its line breaks, escape sequences and direction overrides spelled out.
pub fn safe(text: &str) -> Cow<'_, str> {
    escape(text, is_unsafe, |c| c.escape_default().to_string())
}

pub fn safe_lines(text: &str) -> Cow<'_, str> {
    escape(text, |c| c != '\n' && c != '\t' && is_unsafe(c), |c| c.escape_default().to_string())
}

/// Users' text as a CSV cell. A spreadsheet would run one that starts like a formula, so that gets `guard` in front.
pub fn csv_cell(text: &str, guard: &str) -> String {
    format!("{}{}", if text.starts_with(['=', '+', '-', '@']) { guard } else { "" }, safe(text))
}

pub fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn escape(text: &str, needs: impl Fn(char) -> bool, spell: impl Fn(char) -> String) -> Cow<'_, str> {
    if !text.contains(&needs) {
        return text.into();
    }
    text.chars().map(|c| if needs(c) { spell(c) } else { c.into() }).collect::<String>().into()
}
