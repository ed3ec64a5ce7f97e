//! Stateful steps in a process that is killed again and again.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::support::*;

const ITEMS: u32 = 1200;
const KILLS: usize = 8;

fn channel(name: &str) -> Destination {
    Destination::channel(name).unwrap()
}

async fn open_bus(folder: &Path) -> Rig {
    // Each kill is a failed attempt for whatever is in hand.
    Rig::at(&format!("local://{}?max_attempts=100", folder.join("bus").display())).await
}

/// Tells the parent of an event. Beyond the lifetime it holds its thread, so that a slow parent's kill
/// still finds work undone.
fn report(event: std::fmt::Arguments<'_>) {
    static EVENTS: AtomicUsize = AtomicUsize::new(0);
    println!("{event}");
    if EVENTS.fetch_add(1, Ordering::SeqCst) > std::env::var("LIFETIME").unwrap().parse().unwrap() {
        std::thread::sleep(PATIENCE);
    }
}

/// Every stateful step in a row: the items are made unique, put in order, checked in and out, grouped by
/// ten, and each group's process asks a service for its sum.
async fn work(folder: &Path) {
    let (rig, store) = (open_bus(folder).await, Store::open(folder.join("state")).unwrap());
    let claims = ClaimCheck::open(&store, "claims").unwrap();
    let groups = (rig.from(&channel("in")).decode::<u32>())
        .idempotent(Idempotent::new(&store, "once").key(|item| *item))
        .map(|item| {
            report(format_args!("step"));
            item
        })
        .resequence(Resequencer::new(&store, "order", |item: &u32| ("all", u64::from(*item))))
        .aggregate(Aggregator::new(&store, "tens", |_| "all").size(10))
        .map(|group| group.items)
        .check_in(&claims, |items| items[0])
        .check_out(&claims, |items: Vec<u32>, _| items);
    let summing = ProcessManager::new(&store, "sums", |sum: &mut Conversation<Vec<u32>>, event| {
        match event {
            Event::Started(group) => {
                sum.state = group.decode()?;
                sum.request(&channel("adder"), group);
            }
            Event::Message(total) => sum.finish(json((&sum.state, total.decode::<u32>()?))),
            other => panic!("{other:?}"),
        }
        Ok(())
    });
    let add = |request: Message| Ok(json(request.decode::<Vec<u32>>()?.iter().sum::<u32>()));
    let _adder = rig.serve(&channel("adder"), add).await;
    let _groups = groups.to(channel("groups")).pipeline(16).start().await.unwrap();
    let sums = rig.from(&channel("groups")).manage(summing).tap(channel("out"));
    let done = |sum: Message| report(format_args!("done {}", sum.decode::<(Vec<u32>, u32)>().unwrap().0[0]));
    sums.map(done).end().start().await.unwrap().ended().await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_is_lost_to_kill_9() {
    if let Some(folder) = std::env::var_os("CRASHING_CHILD") {
        return tokio::time::timeout(PATIENCE * 2, work(folder.as_ref())).await.unwrap();
    }
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(9));
    let rig = open_bus(folder.path()).await;
    let mut items: Vec<u32> = (0..ITEMS).chain((0..ITEMS).step_by(7)).collect();
    items.sort();
    items.chunks_mut(40).for_each(|near| random.shuffle(near));
    items.iter().for_each(|item| drop(rig.sender.send(&channel("in"), json(item)).start().unwrap()));
    rig.bus.close().await.unwrap();
    drop(rig);

    let mut done = BTreeSet::new();
    for life in 0..=KILLS {
        let lifetime = if life < KILLS { random.usize(20..100) } else { usize::MAX };
        let mut worker = child("crash::nothing_is_lost_to_kill_9", "CRASHING_CHILD", folder.path())
            .env("LIFETIME", lifetime.to_string())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(worker.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut note = |line: String| {
            done.extend(line.strip_prefix("done ").map(str::to_owned));
            done.len() == ITEMS as usize / 10
        };
        let is_done = lines.by_ref().take(lifetime).any(&mut note);
        worker.kill().unwrap();
        worker.wait().unwrap();
        lines.for_each(|line| _ = note(line));
        assert_eq!(is_done, life == KILLS, "in life {life}");
    }

    let rig = open_bus(folder.path()).await;
    let outputs = rig.take(&channel("out"), rig.depth(&channel("out")).await as usize).await;
    // A repeated output has the id of the first.
    let unique: BTreeMap<_, (Vec<u32>, u32)> = outputs.iter().map(|sum| (sum.id(), sum.decode().unwrap())).collect();
    let mut sums: Vec<_> = unique.into_values().collect();
    sums.sort();
    let tens = (0..ITEMS).step_by(10).map(|first| ((first..first + 10).collect(), first * 10 + 45));
    assert_eq!(sums, tens.collect::<Vec<_>>());
}
