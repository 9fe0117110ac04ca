//! CSV with whichever delimiter the file uses.

/// In order of preference when they do equally well: a comma may be a decimal mark, and the others cannot.
const DELIMITERS: [u8; 4] = *b"\t;,|";

/// How many lines decide the delimiter.
const SAMPLE_LINES: usize = 200;

/// A row that is not blank.
#[derive(Debug, PartialEq)]
pub struct Row {
    /// Where it starts, counted from 1.
    pub line: usize,
    /// Trimmed. Empty cells at the end are dropped, so there is at least one and the last is not empty.
    pub cells: Vec<String>,
}

impl Row {
    /// The cell in a column, which is empty past the end of the row.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum RowError {
    #[error("line {line}: a quote is opened and never closed: close it, and write a quote inside a cell twice")]
    OpenQuote { line: usize },
    #[error("line {line}: text follows a closing quote: write a quote inside a cell twice")]
    AfterQuote { line: usize },
}

pub fn parse(text: &str, at_most: usize) -> Result<Vec<Row>, RowError> {
    let (first, rest) = text.split_once('\n').unwrap_or((text, ""));
    match declared_delimiter(first) {
        Some(delimiter) => Reader { rest, line: 2, delimiter }.take(at_most).collect(),
        None => Reader { rest: text, line: 1, delimiter: sniff(text) }.take(at_most).collect(),
    }
}

/// Excel's `sep=;` line.
fn declared_delimiter(line: &str) -> Option<char> {
    let (key, value) = line.trim_start_matches([' ', '"']).split_once('=')?;
    value.chars().next().filter(|c| key.eq_ignore_ascii_case("sep") && !c.is_alphanumeric() && *c != '"')
}

/// The delimiter that splits the most rows, or else the most in a run, which a title cannot lengthen.
fn sniff(text: &str) -> char {
    let rows_split = |&delimiter: &char| {
        let rows = Reader { rest: text, line: 1, delimiter }.take(SAMPLE_LINES).map_while(Result::ok);
        let split: Vec<_> = rows.map(|row| row.cells.len() > 1 || !text_has_delimiter(&row.cells[0])).collect();
        let runs = || split.split(|split| !split).map(<[_]>::len);
        (runs().sum::<usize>(), runs().max())
    };
    let present = DELIMITERS.iter().rev().filter(|byte| text.as_bytes().contains(byte));
    present.map(|&byte| char::from(byte)).max_by_key(rows_split).unwrap_or(',')
}

fn text_has_delimiter(cell: &str) -> bool {
    cell.bytes().any(|byte| DELIMITERS.contains(&byte))
}

/// The `csv` crate would let a stray quote swallow the rest of the file in silence, and takes the quotes in
/// `a, "b"` for text. Both would be misreadings here.
struct Reader<'a> {
    rest: &'a str,
    line: usize,
    delimiter: char,
}

impl Reader<'_> {
    fn row(&mut self) -> Result<Row, RowError> {
        let mut row = Row { line: self.line, cells: Vec::new() };
        if self.at_comment() {
            self.take_until(&['\n']);
        } else {
            row.cells.push(self.cell()?);
            while self.skip(self.delimiter) {
                row.cells.push(self.cell()?);
            }
        }
        self.line += usize::from(self.skip('\n'));
        row.cells.truncate(row.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
        Ok(row)
    }

    /// `#general,n1` is a row, since a name may start with the sign.
    fn at_comment(&self) -> bool {
        let text = self.rest.trim_start_matches(' ').strip_prefix('#').map(|text| text.lines().next().unwrap_or(""));
        text.is_some_and(|text| text.starts_with([' ', '#']) || !text.contains(self.delimiter))
    }

    fn cell(&mut self) -> Result<String, RowError> {
        let ends = [self.delimiter, '\n'];
        self.rest = self.rest.trim_start_matches(|c: char| c.is_whitespace() && !ends.contains(&c));
        if !self.skip('"') {
            return Ok(trim(self.take_until(&ends)).to_owned());
        }
        let mut cell = String::new();
        loop {
            cell.push_str(self.take_until(&['"']));
            if !self.skip('"') {
                return Err(RowError::OpenQuote { line: self.line });
            }
            if !self.skip('"') {
                break;
            }
            cell.push('"');
        }
        if !trim(self.take_until(&ends)).is_empty() {
            return Err(RowError::AfterQuote { line: self.line });
        }
        self.line += cell.matches('\n').count();
        Ok(trim(&cell).to_owned())
    }

    fn take_until(&mut self, ends: &[char]) -> &str {
        let (taken, rest) = self.rest.split_at(self.rest.find(ends).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn skip(&mut self, expected: char) -> bool {
        self.rest.strip_prefix(expected).map(|rest| self.rest = rest).is_some()
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Row, RowError>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.rest.is_empty() {
            match self.row() {
                Ok(row) if row.cells.is_empty() => {}
                outcome => return Some(outcome),
            }
        }
        None
    }
}

/// Also drops the zero-width spaces that come along from web pages.
fn trim(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || c == '\u{200b}')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> Vec<String> {
        parse(text, 9).unwrap().iter().map(|row| format!("{}:{}", row.line, row.cells.join("/"))).collect()
    }

    #[test]
    fn the_delimiter_is_found() {
        for text in ["id;weight\nn1;1,5", "id\tweight\nn1\t1,5", "id, weight\nn1, \"1,5\" ", "id|weight|\nn1|1,5|"] {
            assert_eq!(shown(text), ["1:id/weight", "2:n1/1,5"], "{text}");
        }
        assert_eq!(shown("Nodes; all\nid,zone\nn1,a;b"), ["1:Nodes; all", "2:id/zone", "3:n1/a;b"]);
        assert_eq!(shown("sep=:\na:b,c"), ["2:a/b,c"]);
        assert_eq!(shown("id,\nn1,"), ["1:id", "2:n1"]);
    }

    #[test]
    fn lines_are_counted_through_blanks_comments_and_quotes() {
        assert_eq!(shown("# it's \"ours\n\na,\"b\n\"\"c\"\n,,\nd,,e,\n"), ["3:a/b\n\"c", "6:d//e"]);
        assert_eq!(shown("#note\n# a,b\n#general,n1"), ["3:#general/n1"]);
    }

    #[test]
    fn a_stray_quote_is_refused_with_its_line() {
        assert_eq!(parse("a,b\nc,\"d\ne,f\n", 9), Err(RowError::OpenQuote { line: 2 }));
        assert_eq!(parse("a,b\nc,\"d\ne,\"f\"\n", 9), Err(RowError::AfterQuote { line: 2 }));
    }
}
