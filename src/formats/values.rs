//! Values that are written alike in files and in flags.

use bytesize::ByteSize;

use crate::study::min_cost::Millis;

/// Keeps every sum of times far from overflow, and every date printable.
pub const LONGEST: Millis = 100 * 366 * 24 * 3_600_000;

/// Parses `KEY=VALUE`.
pub fn label(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').filter(|(key, _)| !key.trim().is_empty()).ok_or("write KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

/// Parses `4GiB`, `1.5 TB` or a number of bytes.
pub fn size(text: &str) -> Result<u64, String> {
    let bytes = text.trim().parse::<ByteSize>().ok().map(|size| size.0).filter(|&bytes| bytes < u64::MAX);
    bytes.ok_or_else(|| "write a number of bytes, or a size such as 4GiB or 500MB".into())
}

pub fn duration(text: &str) -> Result<Millis, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    Millis::try_from(duration.as_millis())
        .ok()
        .filter(|&time| time <= LONGEST)
        .ok_or_else(|| "give at most 100 years".into())
}
