//! The durable engine in processes that are killed, that crash, and that run out of disk.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use jcoupling::{DeadReason, ErrorKind, Outcome};

use crate::support::{PATIENCE, channel, drain, durable};

const DIRECTORY: &str = "JCOUPLING_TEST_CHILD_DIRECTORY";
/// Sets a child's lines apart from the test harness's.
const SAYS: &str = "child says: ";

/// The calling test, run again as a child process that is killed when this is dropped.
struct Process(Child, Lines<BufReader<ChildStdout>>);

impl Process {
    fn start(directory: &Path) -> Self {
        Self::start_with(Command::new(std::env::current_exe().unwrap()), directory)
    }

    fn start_with(mut command: Command, directory: &Path) -> Self {
        command.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]).env(DIRECTORY, directory);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self(child, lines)
    }

    fn said(&mut self) -> Option<String> {
        self.1.find_map(|line| Some(line.unwrap().split_once(SAYS)?.1.to_owned()))
    }

    fn kill(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// In the child process, plays the part and exits.
fn as_child(part: impl FnOnce(jcoupling::Bus)) {
    if let Some(directory) = std::env::var_os(DIRECTORY) {
        part(durable(directory.as_ref()));
        std::process::exit(0);
    }
}

fn wait_for_parent() {
    std::io::stdin().lines().next();
}

#[test]
fn every_confirmed_send_survives_kill_9() {
    let work = channel("work");
    as_child(|bus| {
        let (sender, mut pending) = (bus.sender(), std::collections::VecDeque::new());
        for n in 0.. {
            pending.push_back(sender.send(&work, n.to_string()).start().unwrap());
            if n >= 64 {
                pending.pop_front().unwrap().wait().unwrap();
                println!("{SAYS}{}", n - 64);
            }
        }
    });
    let (directory, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(4));
    for _ in 0..8 {
        let mut child = Process::start(directory.path());
        let before = (0..random.usize(1..1500)).map(|_| child.said().unwrap()).count();
        child.kill();
        let confirmed = before + std::iter::from_fn(|| child.said()).count();
        let stored = drain(&durable(directory.path()), &work);
        assert!(stored.len() >= confirmed, "{confirmed} were confirmed and {} stored", stored.len());
        assert!(stored.iter().enumerate().all(|(n, text)| *text == n.to_string()));
    }
}

#[test]
fn kill_9_never_leaves_half_a_transaction() {
    let (input, outputs) = (channel("input"), [channel("left"), channel("right")]);
    as_child(|bus| {
        let receiver = bus.receiver(&input).max_attempts(u32::MAX).wait().unwrap();
        let work = || {
            for delivery in receiver.stream().iter().map(Result::unwrap) {
                let mut transaction = bus.transaction().unwrap();
                outputs.iter().for_each(|output| transaction.send(output, delivery.message()).unwrap());
                transaction.ack(delivery).unwrap();
                transaction.commit().wait().unwrap();
                println!("{SAYS}committed");
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(work))));
    });
    let (directory, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(5));
    for _ in 0..10 {
        let bus = durable(directory.path());
        (0..200).for_each(|n| drop(bus.sender().send(&input, n.to_string()).start().unwrap()));
        bus.close().wait().unwrap();
        let mut child = Process::start(directory.path());
        let committed = (0..random.usize(1..60)).map(|_| child.said().unwrap()).count();
        child.kill();
        let bus = durable(directory.path());
        let (waiting, [left, right]) = (drain(&bus, &input), outputs.each_ref().map(|output| drain(&bus, output)));
        assert!(left == right && left.len() >= committed);
        assert_eq!(waiting.len() + left.len(), 200);
        assert_eq!(waiting.iter().chain(&left).collect::<BTreeSet<_>>().len(), 200);
    }
}

#[test]
fn a_message_that_kills_its_process_runs_out_of_attempts_and_its_neighbour_does_not() {
    let work = channel("work");
    as_child(|bus| {
        let delivery = bus.receiver(&work).wait().unwrap().receive().wait().unwrap();
        println!("{SAYS}{} {} {}", delivery.text().unwrap(), delivery.attempt(), delivery.is_redelivered());
        wait_for_parent();
    });
    let directory = tempfile::tempdir().unwrap();
    let bus = durable(directory.path());
    ["poison", "neighbour"].into_iter().for_each(|text| drop(bus.sender().send(&work, text).wait().unwrap()));
    bus.close().wait().unwrap();
    for attempt in 1..=5 {
        assert_eq!(Process::start(directory.path()).said().unwrap(), format!("poison {attempt} {}", attempt > 1));
    }
    let bus = durable(directory.path());
    let delivery = bus.receiver(&work).wait().unwrap().receive().timeout(PATIENCE).wait().unwrap();
    assert_eq!((delivery.text().unwrap(), delivery.attempt(), delivery.is_redelivered()), ("neighbour", 1, false));
    let letter = bus.dead_letters().list().wait().unwrap().remove(0);
    assert_eq!((letter.message.text().unwrap(), letter.reason, letter.attempts), ("poison", DeadReason::Exhausted, 5));
}

#[test]
fn a_directory_that_another_process_has_locked_is_refused_untouched() {
    as_child(|_bus| {
        println!("{SAYS}open");
        wait_for_parent();
    });
    let directory = tempfile::tempdir().unwrap();
    let mut child = Process::start(directory.path());
    child.said().unwrap();
    let error = crate::durable::refusal(directory.path());
    assert!(error.kind() == ErrorKind::InUse && error.to_string().contains("is locked: another process"), "{error}");
    child.kill();
    durable(directory.path());
}

/// A limit on file size stands in for a full disk: writes fail in the same way, and it needs no privileges.
#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs prlimit")]
fn a_full_disk_confirms_nothing_falsely_and_recovers_once_there_is_room() {
    let work = channel("work");
    as_child(|bus| {
        let send = |n: usize| bus.sender().send(&work, format!("{n} {}", "x".repeat(50_000))).wait();
        let (failed, error) = (0..).find_map(|n| Some((n, send(n).err()?))).unwrap();
        assert_eq!((error.kind(), error.outcome()), (ErrorKind::Storage, Some(Outcome::Unknown)));
        assert!(error.to_string().contains("cannot be written"), "{error}");
        assert_eq!(send(usize::MAX).unwrap_err().outcome(), Some(Outcome::NotDelivered));
        println!("{SAYS}{failed}");
        wait_for_parent();
        while let Err(error) = send(failed + 1) {
            assert_eq!(error.outcome(), Some(Outcome::NotDelivered));
            std::thread::yield_now();
        }
        println!("{SAYS}recovered");
        wait_for_parent();
    });
    let directory = tempfile::tempdir().unwrap();
    let mut limited = Command::new("sh");
    limited
        .args(["-c", r#"trap '' XFSZ; exec prlimit --fsize=2000000: "$@""#, "sh"])
        .arg(std::env::current_exe().unwrap());
    let mut child = Process::start_with(limited, directory.path());
    let failed: usize = child.said().unwrap().parse().unwrap();
    assert!(
        Command::new("prlimit")
            .args(["--fsize=unlimited:", "--pid", &child.0.id().to_string()])
            .status()
            .unwrap()
            .success()
    );
    std::io::Write::write_all(child.0.stdin.as_mut().unwrap(), b"go\n").unwrap();
    assert_eq!(child.said().unwrap(), "recovered");
    child.kill();
    let stored = drain(&durable(directory.path()), &work);
    let numbers: Vec<usize> = stored.iter().map(|text| text.split(' ').next().unwrap().parse().unwrap()).collect();
    assert_eq!(numbers, (0..=failed + 1).collect::<Vec<_>>());
}

#[test]
fn an_outbox_that_is_killed_offline_forwards_all_that_it_confirmed() {
    let (centre, work) = (crate::support::memory(), channel("work"));
    let (url, signal) = crate::outbox::radio("killed", &centre);
    if let Some(directory) = std::env::var_os(DIRECTORY) {
        let sender = jcoupling::connect(&url).outbox(directory).wait().unwrap().sender();
        for n in 0.. {
            sender.send(&work, format!("{n}")).start().unwrap().wait().unwrap();
            println!("{SAYS}{n}");
        }
    }
    let directory = tempfile::tempdir().unwrap();
    let mut child = Process::start(directory.path());
    let before = (0..100).map(|_| child.said().unwrap()).count();
    child.kill();
    let confirmed = before + std::iter::from_fn(|| child.said()).count();
    let _device = jcoupling::connect(&url).outbox(directory.path()).wait().unwrap();
    signal.store(true, std::sync::atomic::Ordering::Release);
    let receiver = centre.receiver(&work).wait().unwrap();
    (0..confirmed).for_each(|n| assert_eq!(crate::support::next_text(&receiver), n.to_string()));
}
