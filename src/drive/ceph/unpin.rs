//! Hands a pool back to CRUSH, a few placement groups at a time.

use std::{collections::HashMap, time::Duration};

use itertools::Itertools;
use tracing::info;

use super::{command::Command, read_pool};
use crate::{client::Client, drive::store::Activity, proto::GetStatusRequest};

/// Removes the pool's pins at the pace of `copyset moves throttle`, and waits for the last move. Returns how many
/// there were. Without `apply` it only counts them.
pub async fn unpin(
    command: &Command,
    name: &str,
    daemon: &Client,
    apply: bool,
    interval: Duration,
) -> anyhow::Result<usize> {
    let (mut pins, mut removed_at) = (None, HashMap::new());
    loop {
        let (map, pool, pgs) = read_pool(command, name).await?;
        let exceptions = map.exceptions();
        let pinned = pgs.iter().filter(|pg| exceptions.pins.contains_key(&pg.pgid)).collect_vec();
        let pins = *pins.get_or_insert(pinned.len());
        let units = pgs.iter().map(|pg| exceptions.unit(&pool, pg, removed_at.get(&pg.pgid).copied().unwrap_or(0)));
        let moving = units.filter(|unit| unit.activity != Activity::Idle).count();
        if !apply || (pinned.is_empty() && moving == 0) {
            return Ok(pins);
        }
        let throttle = daemon.call(GetStatusRequest {}).await?.move_settings.unwrap_or_default();
        // Where CRUSH will send a PG is not known before, so the limit for one node has to hold for all together.
        let room = if throttle.paused { 0 } else { (throttle.per_node as usize).saturating_sub(moving) };
        for pg in pinned.iter().take(room) {
            command.run(&["osd", "rm-pg-upmap", &pg.pgid]).await?;
            if command.mapping(&pg.pgid).await? != pg.up {
                removed_at.insert(pg.pgid.clone(), map.epoch);
            }
            let seconds = |amount: u64, rate: u64| if rate == 0 { 0.0 } else { amount as f64 / rate as f64 };
            let bytes = pg.size().saturating_mul(pool.size.into());
            let pause = seconds(1, throttle.per_second.into()).max(seconds(bytes, throttle.bytes_per_second));
            tokio::time::sleep(Duration::try_from_secs_f64(pause).unwrap_or(Duration::MAX)).await;
        }
        if room > 0 && !pinned.is_empty() {
            info!(left = pinned.len().saturating_sub(room), "removed pins");
        }
        tokio::time::sleep(interval).await;
    }
}
