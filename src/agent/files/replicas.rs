//! Reads and writes of this node's own replicas.

use bytes::Bytes;

use super::{
    directory::Content,
    header::Header,
    located::Located,
    proto::{ObjectName, Placement},
    reply::{Refusal, Reply},
    server::Server,
    shards,
};

/// A generation of zero asks for whichever is here.
pub async fn read(server: &Server, name: ObjectName, generation: u64) -> Reply<Bytes> {
    match server.node.storage().read(&name).await? {
        Content::Intact { header, data } if header.matches(generation) => Ok(data),
        Content::Intact { .. } => Err(Refusal::not_found("the replica here is of another generation")),
        // It is not reported, since its first write may be on its way.
        Content::Missing => Err(Refusal::not_found("no replica here")),
        Content::Damaged => {
            // In the background, because the caller may be a copy that holds this object's lock.
            let server = server.clone();
            tokio::spawn(async move {
                if let Err(error) = server.report_if_damaged(&name).await {
                    tracing::warn!(node = ?server.id, object = ?name, %error, "cannot report a damaged replica");
                }
            });
            Err(Refusal::unavailable("the replica does not match its checksum, and is to be rebuilt"))
        }
    }
}

/// Stores a replica of the generation that the daemon has for the object. A caller that names another is refused, and
/// zero names none.
///
/// The daemon is asked even if the caller names a generation. A file with one that the daemon never gave out would
/// look like proof of a rolled-back store, and stop the whole cluster.
pub async fn write(server: &Server, name: &ObjectName, generation: u64, data: &[u8]) -> Reply<()> {
    let _lock = server.node.lock(name).await;
    let Some(located) = server.look_up_as_follower(name).await? else {
        return Err(Refusal::not_found("the daemon has no such object; assign it first, or PUT it to /objects"));
    };
    let current = located.placement.generation;
    if generation != 0 && generation != current {
        return Err(Refusal::conflict(format!(
            "the object's generation is {current}, and not {generation}; look its placement up again"
        )));
    }
    let header = Header::new(name, current, position_here(&server.id, &located, data)?, data);
    let files = server.node.storage();
    if let Some(held) = files.header_at(files.path(name)).await? {
        check_replaceable(&held, &header, &located.placement)?;
    }
    // The same bytes are written again, which mends a replica that has rotted.
    Ok(files.write(&header, data).await?)
}

/// Refuses data that does not belong on this node. Returns its position if it is a shard.
fn position_here(id: &String, located: &Located, data: &[u8]) -> Reply<Option<u32>> {
    let Placement { nodes, incoming, .. } = &located.placement;
    if !nodes.contains(id) && !incoming.contains(id) {
        return Err(Refusal::not_found(format!("the object is not placed on {id:?}; look its placement up again")));
    }
    if located.code().is_none() {
        return Ok(None);
    }
    match shards::position_of(data) {
        Some(position) if located.position_of(id) == Some(position) => Ok(Some(position)),
        _ => Err(Refusal::not_found(format!("this is not the shard that is placed on {id:?}; PUT it to /objects"))),
    }
}

fn check_replaceable(held: &Header, new: &Header, placement: &Placement) -> Reply<()> {
    if new.generation != 0 && held.generation > new.generation {
        return Err(Refusal::conflict(format!(
            "the replica here has generation {}, which is newer than the daemon's; see `copyset status`",
            held.generation
        )));
    }
    let is_of_earlier_object = match held.generation {
        // A file without a generation counts for any object, but one that is only now being written cannot have one.
        0 => placement.provisional,
        generation => generation < new.generation,
    };
    if is_of_earlier_object || held.sha256 == new.sha256 { Ok(()) } else { Err(Refusal::other_bytes()) }
}
