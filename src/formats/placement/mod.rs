//! Reads the placements that other systems write.

mod ceph;
mod crush;
mod elasticsearch;
mod hdfs;
mod kafka;
mod listing;
mod table;
#[cfg(test)]
mod tests;

pub use listing::{Object, Origin, Placement};

use super::text::Text;

/// What other files have in them, what they are, and what to give instead.
const NOT_PLACEMENTS: [(&str, &str, &str); 9] = [
    ("TYPE NAME", "Ceph's tree of OSDs", "give it as --inventory, and here `ceph pg dump`"),
    ("\"crush_weight\"", "Ceph's tree of OSDs", "give it as --inventory, and here `ceph pg dump`"),
    ("\"pg_upmap_items\"", "Ceph's OSD map", "give `ceph pg dump`"),
    ("\nfull_ratio ", "Ceph's OSD map", "give `ceph pg dump`"),
    ("#osd\tcount", "a summary by osdmaptool", "run it with --test-map-pgs-dump"),
    ("PartitionCount:", "a list of Kafka topics without their partitions", "give `kafka-topics.sh --describe`"),
    ("FSCK started", "a summary by HDFS", "run `hdfs fsck PATH -files -blocks -locations`"),
    ("\"apiVersion\"", "a list of Kubernetes resources", "give its nodes as --inventory"),
    ("\"hostvars\"", "an Ansible inventory", "give it as --inventory"),
];

impl Placement {
    /// Tells the format from the content.
    pub fn parse(text: &Text) -> anyhow::Result<Self> {
        type Reader = fn(&Text) -> Option<anyhow::Result<Placement>>;
        let readers: [Reader; 5] = [ceph::read, crush::read, kafka::read, elasticsearch::read, hdfs::read];
        if let Some(outcome) = readers.iter().find_map(|read| read(text)) {
            return outcome;
        }
        if let Some((_, kind, remedy)) = NOT_PLACEMENTS.iter().find(|(mark, ..)| text.content.contains(mark)) {
            anyhow::bail!("{} seems to be {kind}, which does not say who holds what: {remedy}", text.name);
        }
        if text.is_json() { kafka::read_reassignment(text) } else { table::read(text) }
    }
}
