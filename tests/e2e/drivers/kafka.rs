//! Six brokers in three racks.

use std::{collections::BTreeMap, env, path::PathBuf};

use super::*;

const PARTITIONS: usize = 16;
const RECORDS: usize = 1_600;
const SIZE: usize = 4 << 10;

fn variable(name: &str) -> String {
    env::var(name).expect("run .ci/drivers.sh")
}

fn file(name: &str) -> PathBuf {
    PathBuf::from(variable("KAFKA_DIR")).join(name)
}

/// Runs one of Kafka's own tools.
fn tool(class: &str, words: &str) -> String {
    let mut command = Command::new(file("run"));
    command.arg(format!("org.apache.kafka.tools.{class}")).args(words.split_whitespace());
    run(command.args(["--bootstrap-server", &variable("KAFKA_PLAIN")]), "")
}

fn kcat(words: &str, input: &str) -> String {
    run(Command::new("kcat").args(["-b", &variable("KAFKA_PLAIN")]).args(words.split(' ')), input)
}

/// The partitions go round the eight sets that have a broker in every rack.
fn create(topic: &str, partitions: usize) {
    let replicas = |index: usize| itertools::join((0..3).map(|rack| 1 + rack + 3 * (index >> rack & 1)), ":");
    tool(
        "TopicCommand",
        &format!(
            "--create --topic {topic} --replica-assignment {}",
            itertools::join((0..partitions).map(replicas), ",")
        ),
    );
}

/// By partition. A leader that is not the first replica, or a replica that is out of sync, adds a zero.
fn replicas(topic: &str) -> BTreeMap<u64, Vec<u64>> {
    let metadata: Value = serde_json::from_str(&kcat(&format!("-L -J -t {topic}"), "")).unwrap();
    let entry = |one: &Value| {
        let mut ids: Vec<_> =
            one["replicas"].as_array().unwrap().iter().map(|broker| broker["id"].as_u64().unwrap()).collect();
        ids.extend((one["leader"] != ids[0] || one["isrs"].as_array().unwrap().len() != ids.len()).then_some(0));
        (one["partition"].as_u64().unwrap(), ids)
    };
    metadata["topics"][0]["partitions"].as_array().unwrap().iter().map(entry).collect()
}

fn write(topic: &str, numbers: impl Iterator<Item = usize>) {
    let records: String = numbers.map(|number| format!("{number}:{}\n", content(number, SIZE))).collect();
    kcat(&format!("-P -t {topic} -K : -X acks=all -X batch.size=16384"), &records);
}

fn drive(daemon: &Daemon, flags: &str) -> Driver {
    Driver::start(daemon, &format!("kafka --bootstrap-server {} {flags}", variable("KAFKA_PLAIN")), &[])
}

fn reassign(plan: &Path, flags: &str) {
    tool(
        "reassign.ReassignPartitionsCommand",
        &format!("--execute --additional {flags} --reassignment-json-file {}", plan.display()),
    );
}

#[test]
#[ignore = "needs Kafka brokers"]
fn a_driver_logs_in_over_tls_by_each_mechanism() {
    let daemon = Daemon::start();
    create("secure", 1);
    let outcome = |flags: &str, password: &str| {
        fs::write(daemon.path("password"), password).unwrap();
        let login = format!("--sasl-user driver --sasl-password-file {}", daemon.path("password").display());
        let words = format!(
            "kafka --bootstrap-server {} --topics secure --until-settled {login} {flags}",
            variable("KAFKA_SECURE")
        );
        Driver::start(&daemon, &words, &[]).wait()
    };
    let trust = format!("--kafka-ca-cert {}", file("ca.pem").display());
    for mechanism in ["plain", "scram-sha-256", "SCRAM-SHA-512"] {
        assert!(outcome(&format!("{trust} --sasl {mechanism}"), "wrong").unwrap_err().contains("cannot log in"));
        assert!(outcome(&format!("{trust} --sasl {mechanism}"), "secret\n").unwrap().contains("mirrored"));
    }
    assert!(outcome("--sasl plain", "secret").unwrap_err().contains("if this listener needs TLS"));
    assert!(outcome("--sasl plain --kafka-tls", "secret").unwrap_err().contains("--kafka-ca-cert"));
    tool("TopicCommand", "--delete --topic secure");
}

#[test]
#[ignore = "needs Kafka brokers"]
fn a_plan_from_kafkas_own_listings_is_carried_out_by_its_own_tool() {
    let daemon = Daemon::start();
    create("planned", 8);
    write("planned", 0..80);
    let (start, described) = (replicas("planned"), tool("TopicCommand", "--describe --topic planned"));
    let (sizes, brokers) =
        (tool("LogDirsCommand", "--describe --topic-list planned"), tool("BrokerApiVersionsCommand", ""));
    let (both, endpoints) = (described.clone() + &sizes, tool("ClusterTool", "list-endpoints"));
    let listings = [&described, &sizes, &both, &kcat("-L -J -t planned", ""), &kcat("-L -t planned", "")];
    for (placement, inventory) in listings.into_iter().zip([&brokers, &endpoints].into_iter().cycle()) {
        assert_eq!(summary(&on_files(&daemon, "risk", placement, inventory)), (8, 8, 0.0), "{placement}{inventory}");
    }

    let advice = on_files(
        &daemon,
        &format!("advise --scatter-width 2 --out {}", daemon.path("plan.json").display()),
        &both,
        &brokers,
    );
    assert!(advice["bytes_copied"].as_u64() > Some(0) && advice["chosen"]["copysets"].as_u64() <= Some(4), "{advice}");
    reassign(&daemon.path("plan.json"), "");
    wait_until("the plan is carried out", || {
        let risk = on_files(&daemon, "risk", &kcat("-L -J -t planned", ""), &brokers);
        risk["copysets_in_use"] == advice["chosen"]["copysets"]
            && replicas("planned").values().all(|ids| ids.iter().filter(|&&id| id > 0).count() == 3)
    });
    reassign(&daemon.path("plan.undo.json"), "");
    wait_until("the plan is undone", || {
        replicas("planned").iter().all(|(index, ids)| ids.strip_suffix(&[0]).unwrap_or(ids) == start[index])
    });
    tool("TopicCommand", "--delete --topic planned");
}

#[test]
#[ignore = "needs Kafka brokers"]
fn topics_are_migrated_under_load_through_failures_and_the_throttles_are_restored() {
    let daemon = &Daemon::start_with(&["--down-after", "8s", "--full-percent", "100"]);
    create("orders", PARTITIONS);
    create("other", 2);
    write("orders", 0..RECORDS);
    for broker in [1, 4] {
        tool(
            "ConfigCommand",
            &format!("--alter --broker {broker} --add-config leader.replication.throttled.rate=77000000"),
        );
    }
    tool("ConfigCommand", "--alter --topic orders --add-config follower.replication.throttled.replicas=0:1");
    let settings = |broker: u64| {
        ["--topic orders".into(), format!("--broker {broker}")]
            .map(|entity| tool("ConfigCommand", &format!("--describe {entity}")))
    };
    let (start, other) = (replicas("orders"), replicas("other"));
    let earlier_settings = BTreeMap::from([1, 4].map(|broker| (broker, settings(broker))));

    let topics = "--topics orders.*";
    drive(daemon, &format!("{topics} --until-settled --scatter-width 2 --slack 0 --tolerance 50%")).wait().unwrap();
    assert_eq!(replicas("orders"), start);
    assert_eq!(daemon.run("pool show kafka-r3")["spec"]["mirror_only"], true);
    let before = daemon.run("risk --pool kafka-r3");
    assert_eq!(summary(&before), (PARTITIONS as u64, 8, 0.0));
    assert!(daemon.run("pool show kafka-r3")["bytes"].as_u64().unwrap() >= (3 * RECORDS * SIZE) as u64);

    let apply = format!("{topics} --apply");
    let written = under_load(
        RECORDS,
        |number| write("orders", number..number + 1),
        || {
            let (driver, mut moving) = (drive(daemon, &format!("{apply} --throttle 1kB")), None);
            wait_until("a move is under way", || {
                let newcomer = |(index, ids): (u64, Vec<u64>)| {
                    Some((index, ids.into_iter().find(|id| *id > 0 && !start[&index].contains(id))?))
                };
                moving = replicas("orders").into_iter().find_map(newcomer);
                moving.is_some()
            });
            drop(driver);
            let (source, target) = moving.map(|(index, target)| (start[&index][0], target)).unwrap();
            let throttled = settings(source);
            assert!(throttled[0].contains("0:1,0") && throttled[1].contains("throttled.rate=1000 "), "{throttled:?}");
            let dead = target.to_string();
            kill(&file(&format!("{dead}.pid")));
            let twins = [drive(daemon, &apply), drive(daemon, &apply)];
            wait_until("the broker is down", || {
                daemon.run("status")["nodes"]["down"] == 1 && node(daemon, &dead)["health"] == "NODE_HEALTH_DOWN"
            });
            daemon.run(&format!("node out {dead}"));
            drop(twins);
            drive(daemon, &format!("{apply} --until-settled")).wait().unwrap();
            assert_eq!(settings(source), earlier_settings[&source]);
            assert!(
                replicas("orders").values().all(|ids| ids.len() == 3 && !ids.contains(&target)),
                "{:?}",
                replicas("orders")
            );
        },
    );
    let after = daemon.run("risk --pool kafka-r3");
    assert_eq!(
        summary(&on_files(daemon, "risk", &kcat("-L -J -t orders", ""), &tool("BrokerApiVersionsCommand", ""))),
        summary(&after)
    );
    print_change("Kafka, 3 replicas", &before, &after);
    assert!(summary(&after).1 <= 4);
    let leaders = itertools::Itertools::counts(replicas("orders").into_values().map(|ids| ids[0]));
    assert!(leaders.len() == 5 && leaders.values().all(|&led| led <= 6), "{leaders:?}");

    // Somebody else's reassignment, which their throttle holds up, is neither cancelled nor redirected.
    let (mut ids, twin) = (replicas("orders")[&0].clone(), |id: u64| (id + 2) % 6 + 1);
    let replaced = ids.iter_mut().find(|id| leaders.contains_key(&twin(**id))).unwrap();
    *replaced = twin(*replaced);
    let plan = json!({"version": 1, "partitions": [{"topic": "orders", "partition": 0, "replicas": ids}]});
    fs::write(daemon.path("hand.json"), plan.to_string()).unwrap();
    let list = || tool("reassign.ReassignPartitionsCommand", "--list");
    reassign(&daemon.path("hand.json"), "--throttle 1");
    let driver = drive(daemon, &apply);
    tool("TopicCommand", "--create --topic orders-new --partitions 2 --replication-factor 2");
    wait_until("the new topic is mirrored", || {
        daemon.run("pool list")["pools"].as_array().unwrap().iter().any(|pool| pool["objects"] == 2)
    });
    tool("TopicCommand", "--delete --topic orders-new");
    wait_until("the deleted topic is forgotten", || daemon.run("pool show kafka-r2")["objects"] == 0);
    assert!(list().contains("orders-0"));
    drop(driver);

    reassign(&daemon.path("hand.json"), "--throttle 100000000");
    wait_until("the move by hand has ended", || !list().contains("orders-0"));
    drive(daemon, &format!("{topics} --until-settled")).wait().unwrap();
    let nodes = daemon.run("locate --pool kafka-r3 orders-0")["placements"][0]["nodes"].clone();
    assert!(ids.iter().all(|id| nodes.as_array().unwrap().contains(&id.to_string().into())), "{nodes} and {ids:?}");

    assert!(replicas("other").iter().all(|(index, ids)| ids[..3] == other[index][..3]));
    let read = kcat("-C -t orders -e -q -K :", "");
    let records: BTreeMap<usize, _> = read
        .lines()
        .map(|line| line.split_once(':').unwrap())
        .map(|(key, value)| (key.parse().unwrap(), value))
        .collect();
    assert!(
        records.keys().copied().eq(0..written)
            && records.iter().all(|(&number, &value)| value == content(number, SIZE))
    );
}
