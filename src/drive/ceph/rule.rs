//! From a Ceph pool and its CRUSH rule to a pool of ours. Pure.

use anyhow::{Context, ensure};
use itertools::Itertools;
use serde::Deserialize;

use super::osd_map::{OsdMap, Pool};
use crate::{
    formats::ceph::Tree,
    proto::{Erasure, PoolSpec},
};

/// One entry of `ceph osd crush rule dump`.
#[derive(Debug, Deserialize)]
pub struct Rule {
    rule_id: i64,
    rule_name: String,
    steps: Vec<Step>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Step {
    op: String,
    item_name: String,
    num: i32,
    #[serde(rename = "type")]
    kind: String,
}

/// Also gives the reason if pins that obey the spec might break the rule. Such a pool can only be mirrored.
pub fn spec(
    name: &str,
    pool: &Pool,
    map: &OsdMap,
    rules: &[Rule],
    tree: &Tree,
) -> anyhow::Result<(PoolSpec, Option<String>)> {
    let rule = rules
        .iter()
        .find(|rule| rule.rule_id == pool.crush_rule)
        .context("Ceph does not list the pool's CRUSH rule")?;
    let erasure = pool.is_coded().then(|| erasure(pool, map)).transpose()?;
    let mut spec =
        PoolSpec { name: name.into(), replicas: pool.size, quorum: pool.min_size, erasure, ..PoolSpec::default() };
    let doubt = translate(rule, tree, &mut spec).err();
    Ok((spec, doubt.map(|why| format!("the CRUSH rule {:?} {why}, so pins could break it", rule.rule_name))))
}

fn erasure(pool: &Pool, map: &OsdMap) -> anyhow::Result<Erasure> {
    let profile = map
        .erasure_code_profiles
        .get(&pool.erasure_code_profile)
        .context("Ceph does not list the pool's erasure code")?;
    let number = |key: &str| profile.get(key).and_then(|value| value.parse::<u32>().ok()).unwrap_or(0);
    let (code, plugin) = (Erasure { data_shards: number("k"), parity_shards: number("m") }, profile.get("plugin"));
    ensure!(
        code.data_shards.saturating_add(code.parity_shards) == pool.size
            && plugin.is_none_or(|plugin| plugin != "shec"),
        "the erasure code {:?} is not one in which any K shards rebuild the rest, and only those can be mirrored",
        pool.erasure_code_profile
    );
    Ok(code)
}

fn translate(rule: &Rule, tree: &Tree, spec: &mut PoolSpec) -> Result<(), String> {
    let take =
        rule.steps.iter().filter(|step| step.op == "take").exactly_one().or(Err("takes from several buckets"))?;
    let (bucket, class) = take.item_name.split_once('~').unwrap_or((&take.item_name, ""));
    let bucket =
        tree.nodes.iter().find(|item| item.name == bucket).ok_or("takes from a bucket that is not in the tree")?;
    spec.node_selector.insert(bucket.kind.clone(), bucket.name.clone());
    spec.node_selector.extend((!class.is_empty()).then(|| ("class".into(), class.into())));

    let (width, osds) = (spec.replicas, tree.osds());
    let selected =
        osds.iter().filter(|(_, labels)| spec.node_selector.iter().all(|(key, value)| labels.get(key) == Some(value)));
    // Zero stands for the pool's size, and a negative number for that many fewer.
    let count = |step: &Step| {
        if step.num > 0 { step.num.unsigned_abs() } else { width.saturating_sub(step.num.unsigned_abs()) }
    };
    let choices = rule.steps.iter().filter(|step| step.op.starts_with("choose")).collect_vec();
    for (depth, step) in choices.iter().enumerate().filter(|(_, step)| step.kind != "osd") {
        let limit = choices[depth + 1..].iter().fold(1_u32, |limit, inner| limit.saturating_mul(count(inner)));
        let buckets = selected.clone().filter_map(|(_, labels)| labels.get(&step.kind)).unique().count() as u32;
        if depth == 0 && limit > 1 && count(step) < buckets.min(width) {
            return Err(format!("chooses only {} of the {buckets} buckets of type {}", count(step), step.kind));
        }
        match limit {
            1 if spec.failure_domain.is_empty() => spec.failure_domain.clone_from(&step.kind),
            _ if limit < width => _ = spec.at_most.insert(step.kind.clone(), limit),
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Steps are written `op:argument:number`. The tree has three racks with an OSD each.
    fn outcome(width: u32, steps: &str) -> String {
        let step = |step: &str| {
            let [op, argument, num] = step.split(':').chain(["0"]).next_array().unwrap();
            json!({"op": op, "item_name": argument, "type": argument, "num": num.parse::<i32>().unwrap()})
        };
        let rule = json!({"rule_id": 0, "rule_name": "r", "steps": steps.split(' ').map(step).collect_vec()});
        let racks = (0..3).flat_map(|osd| {
            [json!({"id": -2 - osd, "name": format!("r{osd}"), "type": "rack", "children": [osd]}), json!({"id": osd})]
        });
        let root = json!({"id": -1, "name": "default", "type": "root", "children": [-2, -3, -4]});
        let tree = serde_json::from_value(json!({"nodes": racks.chain([root]).collect_vec()})).unwrap();
        let mut spec = PoolSpec { replicas: width, ..PoolSpec::default() };
        translate(&serde_json::from_value(rule).unwrap(), &tree, &mut spec)
            .map_or_else(|why| why, |()| format!("{:?} {} {:?}", spec.node_selector, spec.failure_domain, spec.at_most))
    }

    #[test]
    fn a_rule_gives_the_selector_and_the_limits() {
        assert_eq!(
            outcome(3, "take:default~ssd chooseleaf_firstn:host"),
            r#"{"class": "ssd", "root": "default"} host {}"#
        );
        assert_eq!(outcome(3, "take:r1 choose_indep:osd"), r#"{"rack": "r1"}  {}"#);
        let nested = r#"{"root": "default"} host {"rack": 2}"#;
        assert_eq!(
            outcome(6, "take:default set_choose_tries::100 choose_indep:rack:3 chooseleaf_indep:host:2"),
            nested
        );
        assert_eq!(outcome(6, "take:default choosemsr:rack:3 choosemsr:host:2 choosemsr:osd:1"), nested);
    }

    #[test]
    fn a_rule_that_limits_cannot_express_is_named() {
        assert_eq!(
            outcome(4, "take:default choose_firstn:rack:2 chooseleaf_firstn:host:2"),
            "chooses only 2 of the 3 buckets of type rack"
        );
        assert_eq!(
            outcome(2, "take:r0 chooseleaf_firstn:host:1 take:r1 chooseleaf_firstn:host:-1"),
            "takes from several buckets"
        );
    }
}
