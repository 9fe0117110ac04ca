//! A user's reads, deletes and listings.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    client::SourceMissing,
    located::Located,
    proto::{ListPlacementsRequest, ObjectName, ReleaseObjectsRequest},
    reply::{Refusal, Reply},
    result::Result,
    server::Server,
};

/// A read starts again if the object has moved or been replaced under it, this many times in all.
const READ_ATTEMPTS: usize = 4;

/// Reads from the first holders that have the object's generation.
pub async fn read(server: &Server, name: &ObjectName) -> Reply<Bytes> {
    let mut located = find(server, name).await?;
    for _ in 0..READ_ATTEMPTS {
        let error = match fetch(server, &located).await {
            Ok(data) => return Ok(data),
            Err(error) => error,
        };
        let before = located.placement;
        located = find(server, name).await?;
        if located.placement.generation != before.generation || located.placement.nodes != before.nodes {
            continue;
        }
        if !error.is::<SourceMissing>() {
            return Err(Refusal::unavailable(format!("cannot read the object: {error}; see `copyset status`")));
        }
        // The holders may have newer generations than a rolled-back daemon knows of.
        server.until_following().await?;
        if before.unconfirmed.is_empty() && before.behind.is_empty() {
            return Err(Refusal::not_found("the object is assigned, and has not been written to its nodes; PUT it"));
        }
        return Err(Refusal::unavailable("the object's nodes do not have it; see `copyset pool lost`"));
    }
    Err(Refusal::unavailable("the object kept moving while it was read; try again"))
}

/// A read works while the node does not follow the daemon, but such a daemon cannot say that an object does not exist.
async fn find(server: &Server, name: &ObjectName) -> Reply<Located> {
    let mut found = server.look_up(name).await?.filter(is_committed);
    if found.is_none() && !server.node.status().following {
        found = server.look_up_as_follower(name).await?.filter(is_committed);
    }
    found.ok_or_else(|| no_such_object(name))
}

fn is_committed(located: &Located) -> bool {
    !located.placement.provisional
}

fn no_such_object(name: &ObjectName) -> Refusal {
    Refusal::not_found(format!("there is no object {:?} in pool {:?}", name.object, name.pool))
}

async fn fetch(server: &Server, located: &Located) -> Result<Bytes> {
    let name = located.name();
    let generation = located.placement.generation;
    let addresses = located.addresses_to_read();
    match located.code() {
        None => server.peers().fetch(&name, generation, &addresses).await,
        Some(code) => server.peers().fetch_stripe(&name, generation, code, &addresses).await,
    }
}

/// Releases the object that has the name now, and no later one. Unless `only` is zero, it must have that generation.
pub async fn delete(server: &Server, name: &ObjectName, only: u64) -> Reply<()> {
    let found = server.look_up_as_follower(name).await?.filter(is_committed);
    let generation = found.ok_or_else(|| no_such_object(name))?.placement.generation;
    if only != 0 && only != generation {
        return Err(Refusal::not_found(format!("the object's generation is {generation}, and not {only}")));
    }
    let request = ReleaseObjectsRequest {
        pool: name.pool.clone(),
        objects: vec![name.object.clone()],
        generations: [(name.object.clone(), generation)].into(),
        dry_run: false,
    };
    let released = server.client.call(request).await?.released;
    // An imported object has no generation until an inventory gives it one, which may have happened just now.
    if released == 0 && generation == 0 && server.look_up(name).await?.is_some() {
        return Err(Refusal::unavailable("the object changed while it was being deleted; try again"));
    }
    Ok(())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PageRequest {
    /// Zero leaves it to the daemon.
    #[serde(default)]
    page_size: u32,
    #[serde(default)]
    page_token: String,
}

#[derive(Serialize)]
pub struct Page {
    objects: Vec<Listed>,
    /// Empty on the last page. An earlier page may have no objects.
    next_page_token: String,
}

#[derive(Serialize)]
struct Listed {
    name: String,
    generation: u64,
}

pub async fn list(server: &Server, pool: String, PageRequest { page_size, page_token }: PageRequest) -> Reply<Page> {
    server.until_following().await?;
    let request = ListPlacementsRequest { pool, page_size, page_token, ..Default::default() };
    let page = server.client.call(request).await?;
    let mut objects = Vec::new();
    for placement in page.placements {
        if !placement.provisional {
            objects.push(Listed { name: placement.object, generation: placement.generation });
        }
    }
    Ok(Page { objects, next_page_token: page.next_page_token })
}
