//! Reads the auth file.
//!
//! A mistake may put a secret anywhere, so errors give a line and quote nothing. That rules out serde's.

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    Role,
    directory::{Digest, Directory, Pattern, digest_of},
};
use crate::server::Caller;

const MIN_SECRET_BYTES: usize = 16;
const MAX_SECRET_BYTES: usize = 4_096;
const MAX_NAME_BYTES: usize = 253;
const NODE: &str = "{node}";

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {mistake}")]
pub struct Error {
    line: usize,
    mistake: Mistake,
}

#[derive(Debug, PartialEq, thiserror::Error)]
enum Mistake {
    #[error("not valid TOML: {0}")]
    Syntax(String),
    #[error("nobody could call this daemon; add a [[token]] or a [[certificate]]")]
    Empty,
    #[error("only [[token]] and [[certificate]] tables belong in this file, each in double brackets")]
    UnknownTable,
    #[error("unknown key; this table takes {}", .0.join(", "))]
    UnknownKey(&'static [&'static str]),
    #[error("`{0}` must be text in quotes")]
    NotText(&'static str),
    #[error("this table has no `{0}`; add one")]
    Missing(&'static str),
    #[error("`{0}` must have 1 to {MAX_NAME_BYTES} bytes")]
    BadName(&'static str),
    #[error("`role` must be \"reader\", \"node\" or \"admin\"")]
    BadRole,
    #[error("a token takes either `secret` or `sha256`")]
    NotOneSecret,
    #[error(
        "`secret` must be {MIN_SECRET_BYTES} to {MAX_SECRET_BYTES} visible ASCII characters; \
         `openssl rand -hex 32` makes a good one"
    )]
    BadSecret,
    #[error("`sha256` must be the 64 hexadecimal digits that `printf %s \"$TOKEN\" | sha256sum` prints")]
    BadDigest,
    #[error("only the role \"node\" can be tied to a node; change the role or drop the tie")]
    TiedRole,
    #[error("a name takes one `*` or `{NODE}` at most, and then no `node` key")]
    BadPattern,
    #[error("an earlier table has the same {0}; keep one")]
    Repeated(&'static str),
}

/// A mistake, and the offset at which it stands.
type Found<T> = Result<T, (usize, Mistake)>;

pub fn parse(text: &str) -> Result<Directory, Error> {
    read(text).map_err(|(offset, mistake)| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Error { line, mistake }
    })
}

fn read(text: &str) -> Found<Directory> {
    let root = DeTable::parse(text)
        .map_err(|error| (error.span().map_or(0, |span| span.start), Mistake::Syntax(error.message().to_owned())))?;
    let mut directory = Directory::default();
    for (kind, tables) in root.get_ref() {
        let add = match kind.get_ref().as_ref() {
            "token" => add_token,
            "certificate" => add_certificate,
            _ => return Err((kind.span().start, Mistake::UnknownTable)),
        };
        for table in tables.get_ref().as_array().ok_or((kind.span().start, Mistake::UnknownTable))? {
            add(&mut directory, &Entry::new(table)?)?;
        }
    }
    let empty = directory.tokens.is_empty() && directory.certificates.is_empty() && directory.patterns.is_empty();
    if empty { Err((0, Mistake::Empty)) } else { Ok(directory) }
}

fn add_token(directory: &mut Directory, entry: &Entry<'_>) -> Found<()> {
    entry.allow_only(&["name", "role", "secret", "sha256", "node"])?;
    let caller = entry.caller()?;
    let digest = match (entry.text("secret")?, entry.text("sha256")?) {
        (Some(secret), None) if is_fit(secret) => digest_of(secret.as_bytes()),
        (Some(_), None) => return Err(entry.blame("secret", Mistake::BadSecret)),
        // The digest of nothing is what a script makes of a variable that is not set.
        (None, Some(hex)) => from_hex(hex)
            .filter(|digest| *digest != digest_of(b""))
            .ok_or_else(|| entry.blame("sha256", Mistake::BadDigest))?,
        _ => return Err((entry.offset, Mistake::NotOneSecret)),
    };
    directory.tokens.insert(digest, caller).map_or(Ok(()), |_| Err((entry.offset, Mistake::Repeated("token"))))
}

fn add_certificate(directory: &mut Directory, entry: &Entry<'_>) -> Found<()> {
    entry.allow_only(&["name", "role", "node"])?;
    let caller = entry.caller()?;
    let (name, role) = (caller.name.clone(), caller.role);
    let repeated = || Err(entry.blame("name", Mistake::Repeated("name")));
    let Some((before, after)) = name.split_once(NODE).or_else(|| name.split_once('*')) else {
        return directory.certificates.insert(name.to_string(), caller).map_or(Ok(()), |_| repeated());
    };
    let ties = name.contains(NODE);
    if caller.node.is_some() || [before, after].iter().any(|part| part.contains(['*', '{'])) {
        return Err(entry.blame("name", Mistake::BadPattern));
    }
    if ties && role != Role::Node {
        return Err(entry.blame("role", Mistake::TiedRole));
    }
    if directory.patterns.iter().any(|earlier| earlier.before == before && earlier.after == after) {
        return repeated();
    }
    directory.patterns.push(Pattern { before: before.to_owned(), after: after.to_owned(), role, ties });
    Ok(())
}

fn is_fit(secret: &str) -> bool {
    (MIN_SECRET_BYTES..=MAX_SECRET_BYTES).contains(&secret.len()) && secret.bytes().all(|byte| byte.is_ascii_graphic())
}

fn from_hex(text: &str) -> Option<Digest> {
    let digits: Vec<_> = text.chars().map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
    let digits: [u32; 64] = digits.try_into().ok()?;
    Some(std::array::from_fn(|index| (digits[2 * index] * 16 + digits[2 * index + 1]) as u8))
}

/// One table of the file.
struct Entry<'a> {
    table: &'a DeTable<'a>,
    offset: usize,
}

impl<'a> Entry<'a> {
    fn new(value: &'a Spanned<DeValue<'a>>) -> Found<Self> {
        let offset = value.span().start;
        Ok(Self { table: value.get_ref().as_table().ok_or((offset, Mistake::UnknownTable))?, offset })
    }

    fn blame(&self, key: &str, mistake: Mistake) -> (usize, Mistake) {
        (self.table.get(key).map_or(self.offset, |value| value.span().start), mistake)
    }

    fn allow_only(&self, keys: &'static [&'static str]) -> Found<()> {
        let unknown = self.table.keys().find(|key| !keys.contains(&key.get_ref().as_ref()));
        unknown.map_or(Ok(()), |key| Err((key.span().start, Mistake::UnknownKey(keys))))
    }

    fn text(&self, key: &'static str) -> Found<Option<&'a str>> {
        let Some(value) = self.table.get(key) else { return Ok(None) };
        value.get_ref().as_str().map(|text| Some(text.trim())).ok_or_else(|| self.blame(key, Mistake::NotText(key)))
    }

    fn name(&self, key: &'static str) -> Found<Option<&'a str>> {
        match self.text(key)? {
            Some(name) if name.is_empty() || name.len() > MAX_NAME_BYTES => Err(self.blame(key, Mistake::BadName(key))),
            name => Ok(name),
        }
    }

    fn caller(&self) -> Found<Caller> {
        let name = self.name("name")?.ok_or((self.offset, Mistake::Missing("name")))?;
        let role = self.text("role")?.ok_or((self.offset, Mistake::Missing("role")))?;
        let role = Role::named(role).ok_or_else(|| self.blame("role", Mistake::BadRole))?;
        match self.name("node")? {
            Some(_) if role != Role::Node => Err(self.blame("node", Mistake::TiedRole)),
            node => Ok(Caller { name: name.into(), role, node: node.map(Into::into) }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_name_comes_before_the_patterns_and_those_in_order() {
        let directory = parse(
            r#"certificate = [
                { name = "{node}.nodes.test", role = "node" },
                { name = "*.test", role = "reader" },
                { name = "boss.nodes.test", role = "admin" },
            ]"#,
        )
        .unwrap();
        let find = |names: &[&str]| {
            let names: Vec<_> = names.iter().map(|&name| name.to_owned()).collect();
            directory.by_certificate(&names).map(|caller| (caller.role, caller.node))
        };
        assert_eq!(find(&["x.test", "a1.nodes.test"]), Some((Role::Node, Some("a1".into()))));
        assert_eq!(find(&["a1.nodes.test", "boss.nodes.test"]), Some((Role::Admin, None)));
        assert_eq!(find(&["x.test"]), Some((Role::Reader, None)));
        assert_eq!(find(&[".test", "a1.nodes.test.example", "test"]), None);
    }

    #[test]
    fn a_digest_stands_for_its_token() {
        let digest = "BA7816BF8F01CFEA414140DE5DAE2223b00361a396177a9cb410ff61f20015ad";
        let directory = parse(&format!("[[token]]\nname = 'a'\nrole = 'admin'\nsha256 = '{digest}'")).unwrap();
        assert!(directory.by_token(b"abc").is_some());
        assert!(directory.by_token(digest.as_bytes()).is_none());
    }

    #[test]
    fn a_mistake_is_named_by_its_line_and_never_quoted() {
        let token = |rest: &str| format!("[[token]]\nname = 'a'\n{rest}");
        let good = token("role = 'node'\nsecret = '7777777777777777'\n");
        let nothing = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
        for (text, line, words) in [
            (String::new(), 1, "nobody could call"),
            ("7777 = 'admin'".to_owned(), 1, "only [[token]]"),
            ("\n[token]\nsecret = '7777'".to_owned(), 2, "double brackets"),
            (token("secret = 7777x"), 3, "TOML"),
            (token("role = 'node'\nsecret = 7777777777777777"), 4, "in quotes"),
            (token("role = 'node'\nsecret = '7777'"), 4, "16 to 4096"),
            (token("role = '7777'"), 3, "`role` must be"),
            (token("7777 = 'node'"), 3, "unknown key"),
            (token("secret = '7777777777777777'"), 1, "no `role`"),
            (token("role = 'node'"), 1, "either `secret` or `sha256`"),
            (token("role = 'node'\nsha256 = '7777'"), 4, "64 hexadecimal"),
            (token(&format!("role = 'node'\nsha256 = '{nothing}'")), 4, "64 hexadecimal"),
            (token("role = 'admin'\nnode = 'a1'"), 4, "can be tied"),
            (token("role = 'node'\nnode = ''"), 4, "1 to 253"),
            (good.repeat(2), 5, "the same token"),
            ("[[certificate]]\nname = '{node}'\nrole = 'admin'".to_owned(), 3, "can be tied"),
            ("[[certificate]]\nname = '{node}.*'\nrole = 'node'".to_owned(), 2, "at most"),
            ("[[certificate]]\nname = 'a'\nrole = 'node'\n".repeat(2), 5, "the same name"),
        ] {
            let error = parse(&text).err().unwrap();
            let message = error.to_string();
            assert!(error.line == line && message.contains(words) && !message.contains("7777"), "{text}: {message}");
        }
    }
}
