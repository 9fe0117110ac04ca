//! A cluster whose nodes send inventories, of disks that a test can change behind their backs.

use std::collections::BTreeMap;

use super::bench::{Bench, FORECAST, strings};
use crate::{cluster::Error, model::digest, proto::*};

pub struct Disks {
    pub bench: Bench,
    /// By node: the generation of each object of the default pool that it has.
    pub held: BTreeMap<String, BTreeMap<String, u64>>,
    /// The cluster id that the nodes have last heard.
    pub cluster_id: String,
}

pub fn replica(object: &str, generation: u64) -> StoredReplica {
    StoredReplica { pool: "default".into(), object: object.into(), generation, position: None }
}

impl Disks {
    /// With the objects "0", "1" and so on, written and reported.
    pub fn new(zones: &[usize], objects: usize) -> Self {
        let bench = Bench::new(zones, 0);
        let held = bench.ids.iter().map(|id| (id.clone(), BTreeMap::new())).collect();
        let mut disks = Self { cluster_id: bench.cluster.id().to_owned(), bench, held };
        disks.take_inventories();
        for number in 0..objects {
            let placement = disks.assign(&number.to_string(), false);
            disks.write(&placement, &placement.nodes);
        }
        disks.take_inventories();
        disks.run(5);
        disks
    }

    pub fn assign(&mut self, object: &str, provisional: bool) -> Placement {
        let request = AssignCopysetRequest { object: object.into(), provisional, ..Default::default() };
        self.bench.cluster.assign(&request).unwrap().placements([object.to_owned()]).next().unwrap()
    }

    pub fn write(&mut self, placement: &Placement, nodes: &[String]) {
        for id in nodes {
            self.held.get_mut(id).unwrap().insert(placement.object.clone(), placement.generation);
        }
    }

    /// False if it is superseded.
    pub fn commit(&mut self, placement: &Placement) -> bool {
        let generations = [(placement.object.clone(), placement.generation)].into();
        self.bench
            .cluster
            .commit(&CommitObjectsRequest { generations, ..Default::default() })
            .unwrap()
            .superseded
            .is_empty()
    }

    pub fn import(&mut self, object: ImportedObject) -> Impact {
        let request =
            ImportPlacementsRequest { objects: vec![object], overwrite: true, options: FORECAST, ..Default::default() };
        self.bench.cluster.import(&request, self.bench.context()).unwrap().1.complete()
    }

    pub fn placement(&self, object: &str) -> Option<Placement> {
        self.bench.placements("").into_iter().find(|placement| placement.object == object)
    }

    pub fn may_stop(&self, id: &str) -> bool {
        self.bench.cluster.check_stop(&strings(&[id])).unwrap().ok
    }

    pub fn identity(&self, id: &str) -> DiskIdentity {
        DiskIdentity { node_id: id.into(), storage_id: "first".into(), cluster_id: self.cluster_id.clone(), seen: None }
    }

    /// Returns whether the daemon wants an inventory.
    pub fn heartbeat(&mut self, id: &str, seen: Option<HistoryPoint>) -> Result<bool, Error> {
        let DiskIdentity { node_id, storage_id, cluster_id, .. } = self.identity(id);
        let request =
            HeartbeatRequest { node_id, storage_id, cluster_id, seen, sends_inventories: true, ..Default::default() };
        Ok(self.bench.cluster.heartbeat(&request, self.bench.now)?.inventory_due)
    }

    /// Returns the differences that the node would report, or nothing if the digest matches.
    pub fn begin_inventory(&mut self, id: &str) -> Option<ReportInventoryRequest> {
        let term =
            |(object, &generation): (&String, &u64)| digest::term(digest::name_hash("default", object), generation, 0);
        let request = StartInventoryRequest {
            disk: Some(self.identity(id)),
            digest: self.held[id].iter().map(term).fold(0, u64::wrapping_add),
            has_generations: self.held[id].values().any(|&generation| generation != 0),
            unknown_replicas: UnknownReplicas::Delete.into(),
        };
        let (node, ticket) = self.bench.cluster.start_inventory(&request, self.bench.now).unwrap()?;
        let records = self.bench.cluster.holdings(Some(node)).next_expected(node);
        let on_disk = self.held[id].iter().map(|(object, &generation)| replica(object, generation));
        let found = on_disk.filter(|replica| !records.known.contains(replica)).collect();
        let expected = records.known.into_iter().chain(records.claimed);
        let missing = expected.filter(|replica| !self.held[id].contains_key(&replica.object)).collect();
        Some(ReportInventoryRequest { node_id: id.into(), ticket, found, missing, last: true })
    }

    pub fn report(&mut self, request: &ReportInventoryRequest) -> Result<ReportInventoryResponse, Error> {
        self.bench.cluster.report_inventory(request, self.bench.now)
    }

    /// Returns the objects that the node is told to delete.
    pub fn take_inventory(&mut self, id: &str) -> Vec<String> {
        let Some(request) = self.begin_inventory(id) else { return Vec::new() };
        let unwanted = self.report(&request).unwrap().unwanted;
        unwanted.into_iter().map(|at| request.found[at as usize].object.clone()).collect()
    }

    pub fn take_inventories(&mut self) {
        for id in self.bench.ids.clone() {
            self.take_inventory(&id);
        }
    }

    /// Each second, every node sends a heartbeat and any inventory that is due, makes its copies, and deletes.
    pub fn run(&mut self, seconds: u64) {
        for _ in 0..seconds {
            for id in self.bench.ids.clone() {
                if self.heartbeat(&id, None).unwrap() {
                    self.take_inventory(&id);
                }
                for placement in self.bench.placements("") {
                    if placement.incoming.contains(&id) {
                        self.copy(&id, &placement);
                    } else if !placement.nodes.contains(&id) {
                        self.held.get_mut(&id).unwrap().remove(&placement.object);
                    }
                }
            }
            self.bench.pass(1_000);
        }
        assert_eq!(self.bench.cluster.check(), []);
    }

    pub fn copy(&mut self, id: &str, placement: &Placement) {
        let source_missing = placement.sources.iter().all(|source| !self.held[source].contains_key(&placement.object));
        if !source_missing {
            self.write(placement, &strings(&[id]));
        }
        let error = if source_missing { "no source has it" } else { "" }.into();
        let Placement { pool, object, move_id, .. } = placement.clone();
        let reports = vec![MoveReport { pool, object, move_id, error, source_missing, position: None }];
        self.bench.cluster.report_moves(&ReportMovesRequest { node_id: id.into(), reports }, self.bench.now).unwrap();
    }

    /// The nodes that really have an object.
    pub fn having(&self, object: &str) -> Vec<String> {
        self.held.iter().filter(|(_, held)| held.contains_key(object)).map(|(id, _)| id.clone()).collect()
    }
}
