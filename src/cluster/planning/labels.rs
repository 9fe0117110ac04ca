//! Failure domain labels that are probably mistakes.
//!
//! A node without a pool's label, or with a value of its own, is a failure domain of its own. The pool then puts a
//! second replica in the node's real domain, and nothing else would show it.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use itertools::Itertools;
use unicode_normalization::UnicodeNormalization;

use crate::{
    cluster::{
        error::{counted, quote, some_names},
        spec,
        state::{Node, NodeTable, Pool, State},
    },
    model::DomainIx,
    proto::{NodeSpec, PoolSpec},
};

/// Other names that inventories give to a zone.
const ZONE_ALIASES: [&str; 5] = ["az", "availabilityzone", "datacenter", "dc", "site"];
/// How many groups of look-alike values are reported for one pool.
const LOOK_ALIKES: usize = 3;

const WARNINGS_OF_A_CHANGE: usize = 10;

/// Something doubtful about a pool's failure domains.
#[derive(Clone, Debug, PartialEq)]
pub struct LabelWarning {
    pub summary: String,
    pub remedy: String,
}

impl std::fmt::Display for LabelWarning {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}. {}", self.summary, self.remedy)
    }
}

/// The nodes and pools as a change left them. Checking their labels reads every node, and needs no lock.
pub struct LabelCheck {
    nodes: NodeTable,
    pools: Vec<PoolSpec>,
}

impl LabelCheck {
    pub fn of(state: &State) -> Self {
        Self { nodes: state.nodes().all().clone(), pools: state.pools().map(Pool::spec).cloned().collect() }
    }

    /// Whether a node that is added or altered could be the cause of a warning. It is not, if each pool's label has a
    /// value on it that a member of the pool has already.
    pub fn is_called_for(state: &State, node: &Node) -> bool {
        state.pools().filter(|pool| spec::selects(pool.spec(), &node.spec)).any(|pool| {
            let is_new = |key| pool.roster().nodes_in(DomainIx(node.value_number(key))).is_empty();
            spec::limits(pool.spec())
                .any(|(key, _)| pool.has_stored_domains() || node.label(key).is_none() || is_new(key))
        })
    }

    pub fn warnings(&self) -> Vec<String> {
        let active = self.nodes.iter().filter(|(_, node)| node.is_active()).map(|(_, node)| &node.spec).collect_vec();
        let by_pool = label_warnings_by_pool(self.pools.iter(), &active);
        by_pool.values().flatten().take(WARNINGS_OF_A_CHANGE).map(ToString::to_string).collect()
    }
}

/// The nodes that pools may use.
pub fn active_nodes(state: &State) -> Vec<&NodeSpec> {
    state.nodes().iter().filter(|node| node.is_active()).map(|node| &node.spec).collect()
}

/// The one of a pool's labels that has the fewest values.
pub fn outermost<'a>(state: &State, pool: &'a PoolSpec) -> Option<&'a str> {
    let values = |key: &&str| {
        state
            .nodes()
            .iter()
            .filter(|node| spec::selects(pool, &node.spec))
            .map(|node| node.value_number(key))
            .unique()
            .count()
    };
    let keys = spec::limits(pool).map(|(key, _)| key);
    keys.exactly_one().map_or_else(|keys| keys.min_by_key(values), Some)
}

/// The warnings about each pool that has any, by the pool's name. `nodes` are those that are not draining or out.
pub fn label_warnings_by_pool<'a>(
    pools: impl Iterator<Item = &'a PoolSpec>,
    nodes: &[&NodeSpec],
) -> BTreeMap<String, Vec<LabelWarning>> {
    // Many pools share one rule, and there may be a hundred thousand nodes.
    let mut by_rule = BTreeMap::new();
    let mut label_warnings = BTreeMap::new();
    for pool in pools {
        let mut found = Vec::new();
        for (key, _) in spec::limits(pool) {
            let findings = by_rule.entry((key, &pool.node_selector)).or_insert_with(|| Findings::of(pool, key, nodes));
            found.extend(findings.missing(pool, key).into_iter().chain(findings.look_alikes(pool, key)));
        }
        found.extend(repeated_value(pool, nodes));
        label_warnings.extend((!found.is_empty()).then(|| (pool.name.clone(), found)));
    }
    label_warnings
}

/// A value of an inner label that appears under two values of an outer one, as rack 1 may in every zone.
fn repeated_value(pool: &PoolSpec, nodes: &[&NodeSpec]) -> Option<LabelWarning> {
    spec::limits(pool).nth(1)?;
    let selected = || nodes.iter().filter(|node| spec::selects(pool, node));
    let values = |key: &str| selected().filter_map(|node| node.labels.get(key)).unique().count();
    let outermost_first =
        spec::limits(pool).sorted_by_cached_key(|&(key, limit)| (std::cmp::Reverse(limit), values(key)));
    outermost_first.map(|(key, _)| key).tuple_windows().find_map(|(outer, inner)| {
        let pairs = selected().filter_map(|node| node.labels.get(inner).zip(node.labels.get(outer))).sorted().dedup();
        let ((value, first), (_, second)) = pairs.tuple_windows().find(|(a, b)| a.0 == b.0)?;
        let (inner, outer, value) = (quote(inner), quote(outer), quote(value));
        Some(LabelWarning {
            summary: format!(
                "{} takes {inner} = {value} for one domain, and it is in both {outer} = {} and {outer} = {}",
                subject(pool),
                quote(first),
                quote(second)
            ),
            remedy: "If those are two, give each a name of its own with `copyset node add ID --label KEY=VALUE`."
                .to_owned(),
        })
    })
}

struct Findings<'a> {
    /// The nodes that lack the label.
    unlabelled: Vec<&'a str>,
    /// Whether no node has it.
    unused: bool,
    /// The label that those nodes have in its place.
    likely_key: Option<&'a str>,
    /// Groups of values that differ only in case, spaces or Unicode form, each with the commonest first.
    look_alikes: Vec<Vec<&'a str>>,
}

impl<'a> Findings<'a> {
    fn of(pool: &PoolSpec, key: &str, nodes: &[&'a NodeSpec]) -> Self {
        let (mut uses, mut unlabelled) = (HashMap::<&str, usize>::new(), Vec::new());
        for &node in nodes.iter().filter(|node| spec::selects(pool, node)) {
            match node.labels.get(key) {
                Some(value) => *uses.entry(value).or_default() += 1,
                None => unlabelled.push(node),
            }
        }
        let other_keys = unlabelled.iter().flat_map(|node| node.labels.keys()).unique();
        let likely_key = other_keys.filter_map(|other| Some((distance(key, other)?, other.as_str()))).min();

        let groups = uses.keys().copied().into_group_map_by(|value| folded(value)).into_values();
        let commonest_first = |group: Vec<&'a str>| {
            group.into_iter().sorted_by_key(|&value| (std::cmp::Reverse(uses[value]), value)).collect_vec()
        };
        Self {
            unlabelled: unlabelled.iter().map(|node| node.id.as_str()).collect(),
            unused: uses.is_empty(),
            likely_key: likely_key.map(|(_, key)| key),
            look_alikes: groups.filter(|group| group.len() > 1).map(commonest_first).k_smallest(LOOK_ALIKES).collect(),
        }
    }

    fn missing(&self, pool: &PoolSpec, key: &str) -> Option<LabelWarning> {
        if self.unlabelled.is_empty() {
            return None;
        }
        let (name, key) = (subject(pool), quote(key));
        let which = match self.unused {
            true => "no node has it".to_owned(),
            false => {
                let nodes = counted(self.unlabelled.len() as u64, "node");
                format!("it is missing on {nodes} ({})", some_names(self.unlabelled.iter().copied()))
            }
        };
        let effect = match pool.strict_domains {
            true => "such nodes are kept out of the pool",
            false => "each such node counts as a domain of its own, so two replicas may share a real one",
        };
        let relabel = "`copyset node add ID --label KEY=VALUE`";
        let remedy = match (self.likely_key.map(quote), self.unused) {
            (Some(other), true) => format!(
                "They have {other}, which is probably meant: give it to `copyset pool update --failure-domain`, \
                 or label them with {relabel}."
            ),
            (Some(other), false) => format!("They have {other}, which probably means {key}: set it with {relabel}."),
            (None, true) => {
                format!(
                    "Label the nodes with {relabel}, or change the pool with `copyset pool update --failure-domain`."
                )
            }
            (None, false) if pool.strict_domains => format!("Label them with {relabel}."),
            (None, false) => {
                format!("Label them with {relabel}, or keep them out with `copyset pool update --strict-domains`.")
            }
        };
        Some(LabelWarning {
            summary: format!("{name} separates replicas by the label {key}, and {which}: {effect}"),
            remedy,
        })
    }

    fn look_alikes(&self, pool: &PoolSpec, key: &str) -> impl Iterator<Item = LabelWarning> {
        self.look_alikes.iter().map(|values| LabelWarning {
            summary: format!(
                "{} takes the values {} of the label {} for different domains, so two replicas may share a real one",
                subject(pool),
                some_names(values.iter().copied()),
                quote(key),
            ),
            remedy: format!(
                "If they are one, spell it {} everywhere with `copyset node add ID --label KEY=VALUE`.",
                quote(values[0])
            ),
        })
    }
}

/// A placement from a file is judged as a pool without a name.
fn subject(pool: &PoolSpec) -> String {
    if pool.name.is_empty() { "the analysis".to_owned() } else { format!("pool {}", quote(&pool.name)) }
}

/// Without what people overlook: case, spaces and Unicode form.
fn folded(text: &str) -> String {
    text.nfkc().filter(|letter| !letter.is_whitespace()).flat_map(char::to_lowercase).collect()
}

/// How far another label's key is from the wanted one, if it is near enough to be meant.
fn distance(wanted: &str, other: &str) -> Option<usize> {
    // Kubernetes has "topology.kubernetes.io/zone".
    let core = |key: &str| folded(key.rsplit('/').next().unwrap_or(key)).replace(['-', '_', '.'], "");
    let (wanted, other) = (core(wanted), core(other));
    let means_zone = |key: &str| key == "zone" || ZONE_ALIASES.contains(&key);
    let typos = strsim::damerau_levenshtein(&wanted, &other);
    (typos <= 1 + wanted.len() / 6).then_some(typos).or((means_zone(&wanted) && means_zone(&other)).then_some(3))
}

/// Gives text that Unicode counts as equal one spelling: the one that the cluster already has.
///
/// Stored labels are never rewritten, because that would move data.
#[derive(Default)]
pub struct Spellings<'a> {
    known: hashbrown::HashSet<&'a str>,
    by_normal_form: HashMap<String, String>,
}

impl<'a> Spellings<'a> {
    pub fn of_state(state: &'a State) -> Self {
        Self::of(state.nodes().iter().map(|node| &node.spec), state.pools().map(Pool::spec))
    }

    fn of(nodes: impl Iterator<Item = &'a NodeSpec>, pools: impl Iterator<Item = &'a PoolSpec>) -> Self {
        let (mut spellings, pools) = (Self::default(), pools.collect_vec());
        let labels = nodes.map(|node| &node.labels).chain(pools.iter().map(|pool| &pool.node_selector));
        let texts = labels.flatten().flat_map(|(key, value)| [key, value]);
        for text in texts
            .chain(pools.iter().flat_map(|pool| pool.at_most.keys().chain([&pool.failure_domain])))
            .filter(|text| !text.is_ascii())
        {
            if spellings.known.insert(text) {
                spellings.by_normal_form.entry(text.nfc().collect()).or_insert_with(|| text.clone());
            }
        }
        spellings
    }

    pub fn respell(&mut self, text: &str) -> String {
        if text.is_ascii() || self.known.contains(text) {
            return text.to_owned();
        }
        self.by_normal_form.entry(text.nfc().collect()).or_insert_with(|| text.to_owned()).clone()
    }

    pub fn respell_labels(&mut self, labels: &BTreeMap<String, String>) -> BTreeMap<String, String> {
        labels.iter().map(|(key, value)| (self.respell(key), self.respell(value))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(labels: &[(&str, &str)]) -> Vec<NodeSpec> {
        let node = |(number, &(key, value)): (usize, &(&str, &str))| NodeSpec {
            id: format!("n{number}"),
            labels: [(key.to_owned(), value.to_owned())].into(),
            ..Default::default()
        };
        labels.iter().enumerate().map(node).collect()
    }

    fn label_warnings(domain: &str, labels: &[(&str, &str)]) -> String {
        let (pool, nodes) = (PoolSpec { failure_domain: domain.into(), ..Default::default() }, nodes(labels));
        label_warnings_by_pool([&pool].into_iter(), &nodes.iter().collect_vec()).values().flatten().join("\n")
    }

    #[test]
    fn each_kind_of_mistake_is_named_with_its_likely_fix() {
        for (domain, labels, words) in [
            ("zone", &[("zone", "a"), ("disk", "ssd")][..], r#"missing on 1 node ("n1")"#),
            ("zone", &[("zone", "a"), ("Zone", "a")], r#"have "Zone", which probably means "zone""#),
            ("zone", &[("az", "a"), ("az", "b")], r#"have "az", which is probably meant"#),
            ("zone", &[("topology.kubernetes.io/zone", "a")], "kubernetes.io/zone\", which is probably meant"),
            ("rakc", &[("rack", "1"), ("zone", "a")], r#"have "rack", which is probably meant"#),
            ("rakc", &[("zone", "a")], "no node has it"),
            ("zone", &[("zone", "A"), ("zone", "a"), ("zone", "a")], r#"spell it "a""#),
            ("zone", &[("zone", "eu 1"), ("zone", "eu1")], "for different domains"),
        ] {
            let found = label_warnings(domain, labels);
            assert!(found.contains(words), "{labels:?}: {found}");
        }
    }

    #[test]
    fn values_that_only_resemble_each_other_raise_no_warning() {
        assert_eq!(label_warnings("zone", &[("zone", "eu-1a"), ("zone", "eu-1b"), ("zone", "eu-11a")]), "");
        assert_eq!(label_warnings("", &[("zone", "a"), ("Zone", "A")]), "");
    }

    #[test]
    fn a_new_label_takes_the_spelling_that_is_stored() {
        let (composed, decomposed) = ("Orl\u{e9}ans", "Orle\u{301}ans");
        let stored = nodes(&[("zone", decomposed)]);
        assert_eq!(Spellings::of(stored.iter(), [].into_iter()).respell(composed), decomposed);
        let mut fresh = Spellings::default();
        assert_eq!([composed, decomposed].map(|text| fresh.respell(text)), [composed; 2]);
    }
}
