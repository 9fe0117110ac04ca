//! What a message will take in memory. Two bytes on the wire can decode to an entry of a hundred.

use prost::encoding::{WireType, decode_key, decode_varint};
use prost_reflect::{Kind, MessageDescriptor};

/// About the size of the largest entry that a request repeats, and of a `String`.
const MESSAGE_BYTES: usize = 128;
const STRING_BYTES: usize = 24;

/// An estimate, made without decoding. It stops at a flaw, where the decoder will stop too.
pub fn weigh(encoded: &[u8], kind: &MessageDescriptor) -> usize {
    encoded.len() + overhead(encoded, kind)
}

/// No message of the API contains itself, so the descriptor bounds the depth.
fn overhead(mut encoded: &[u8], kind: &MessageDescriptor) -> usize {
    let mut total = 0;
    while let Some((number, content)) = next_delimited(&mut encoded) {
        total += match kind.get_field(number).map(|field| field.kind()) {
            Some(Kind::Message(inner)) => MESSAGE_BYTES + overhead(content, &inner),
            _ => STRING_BYTES,
        };
    }
    total
}

fn next_delimited<'a>(encoded: &mut &'a [u8]) -> Option<(u32, &'a [u8])> {
    while !encoded.is_empty() {
        let (number, wire_type) = decode_key(encoded).ok()?;
        let length = match wire_type {
            WireType::LengthDelimited => decode_varint(encoded).ok()?.try_into().ok()?,
            WireType::Varint => decode_varint(encoded).map(|_| 0).ok()?,
            WireType::SixtyFourBit => 8,
            WireType::ThirtyTwoBit => 4,
            WireType::StartGroup | WireType::EndGroup => 0,
        };
        let content = encoded.split_off(..length)?;
        if wire_type == WireType::LengthDelimited {
            return Some((number, content));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use prost_reflect::DescriptorPool;

    use super::*;
    use crate::proto::{DESCRIPTOR, ImportPlacementsRequest, ImportedObject};

    #[test]
    fn empty_entries_weigh_what_they_decode_to_at_any_depth() {
        let api = DescriptorPool::decode(DESCRIPTOR).unwrap();
        let kind = api.get_message_by_name("copyset.v1.ImportPlacementsRequest").unwrap();
        let object = ImportedObject { object: String::new(), nodes: vec![String::new(); 100], ..Default::default() };
        let encoded = ImportPlacementsRequest { objects: vec![object; 10], ..Default::default() }.encode_to_vec();
        let decoded = 10 * (size_of::<ImportedObject>() + 100 * size_of::<String>());
        assert!((decoded..2 * decoded).contains(&weigh(&encoded, &kind)));
        // The decoder skips an unknown group, so one must not hide what follows it.
        assert!(weigh(&[&[0x7b, 0x7c], &encoded[..]].concat(), &kind) > decoded);
        assert!((0..encoded.len()).all(|end| weigh(&encoded[..end], &kind) < 2 * decoded));
    }
}
