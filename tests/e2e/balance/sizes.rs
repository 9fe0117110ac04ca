//! Sizes, from each way in to each way out.

use std::fs;

use copyset::proto::*;

use super::{assert_within, filled, printed, range};
use crate::{http::metrics_text, support::eventually};

#[tokio::test]
async fn a_size_is_assigned_changed_shown_and_kept() {
    let mut daemon = filled(&[1, 1, 1], 0).await;
    assert!(printed(&daemon, "assign x --size 1GiB").contains("1.0GiB"));
    assert!(printed(&daemon, "assign x --size 4GiB").contains("4.0GiB"));
    assert!(printed(&daemon, "assign x --size big").contains("such as 4GiB"));
    daemon.restart();
    assert_eq!(daemon.placements("").await[0].size_bytes, 4 << 30);
    assert!(printed(&daemon, "node list").contains("4.0GiB") && printed(&daemon, "status").contains("12.0GiB"));
    assert!(metrics_text(&daemon).await.contains(r#"copyset_pool_bytes{pool="default"} 12884901888"#));
}

#[tokio::test]
async fn an_import_reads_a_column_of_sizes() {
    let (daemon, files) = (
        filled(&[1, 1, 1], 0).await,
        [
            ("object,size,nodes\nx,4KiB,a1;b1;c1\ny,,a1;b1;c1\n", [4_096, 0]),
            ("Name,Node 1,Node 2,Node 3,Size (MiB)\nx,a1,b1,c1,1.5\ny,a1,b1,c1,2 GB\n", [3 << 19, 2_000_000_000]),
        ],
    );
    let import = |content: &str| {
        fs::write(daemon.path("objects.csv"), content).unwrap();
        printed(&daemon, &format!("pool import default --overwrite --from {}", daemon.path("objects.csv").display()))
    };
    for (content, sizes) in files {
        let said = import(content);
        let found: Vec<_> = daemon.placements("").await.iter().map(|placement| placement.size_bytes).collect();
        assert_eq!(found, sizes, "{said}");
    }
    let refusal = import("object,size,nodes\nz,huge,a1\n");
    assert!(refusal.contains("line 2") && refusal.contains(r#""huge" is no size"#), "{refusal}");
}

#[tokio::test]
async fn skewed_sizes_end_within_five_percent_of_each_share_of_bytes() {
    let daemon = filled(&[5, 5, 5], 3_000).await;
    // A Pareto distribution, in an order that has nothing to do with placement.
    let size = |number: u64| (1e6 / ((number * 7_919 % 3_000 + 1) as f64 / 3_000.0).powf(0.7)) as u64;
    let objects = (0..3_000).map(|number| ObjectSize { object: format!("o{number}"), size_bytes: size(number) });
    let updated =
        daemon.call(UpdateSizesRequest { pool: String::new(), objects: objects.collect(), per_node: false }).await;
    assert_eq!((updated.updated, updated.unknown), (3_000, 0));
    let (_, most) = range(&daemon, |node| node.bytes).await;
    assert!(most > 1.05 || !daemon.moves().await.is_empty(), "the sizes were even by chance");
    daemon.settle().await;
    assert_within(range(&daemon, |node| node.bytes).await, 0.05);
}

#[tokio::test]
async fn a_drain_says_how_long_it_has_left() {
    let daemon = filled(&[2, 2, 2], 4_000).await;
    assert!(printed(&daemon, "moves throttle --per-second 20 --bytes-per-second 1MiB").contains("1.0MiB a second"));
    daemon.run("node drain a1");
    eventually("there is an estimate", async || {
        daemon.finish_moves().await;
        (daemon.status().await.drain_seconds_left > 0).then_some(())
    })
    .await;
    assert!(
        printed(&daemon, "status").contains("Drain    about") && printed(&daemon, "node list a1").contains(" left")
    );
    assert!(!metrics_text(&daemon).await.contains("copyset_drain_remaining_seconds 0"));
}
