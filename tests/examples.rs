//! Runs every program in `examples/`, twice, on each transport. Each checks its own result.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use jcoupling::quic::{Hub, HubConfig};
use tokio::process::Command;

const PATIENCE: Duration = Duration::from_secs(300);

/// The one example that takes no URL.
const OWN_TRANSPORT: &str = "own_transport";

/// Where Cargo puts an example's binary.
fn binary(name: impl AsRef<Path>) -> PathBuf {
    let built = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples");
    built.join(name).with_extension(std::env::consts::EXE_EXTENSION)
}

/// Every other example, whether that is one file or a folder with a `main.rs`.
fn binaries() -> Vec<PathBuf> {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples").read_dir().unwrap();
    let mut binaries: Vec<_> = sources
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension() == Some("rs".as_ref()) || path.join("main.rs").exists())
        .filter(|path| !path.ends_with(OWN_TRANSPORT))
        .map(|path| binary(path.file_stem().unwrap()))
        .collect();
    binaries.sort();
    assert!(!binaries.is_empty());
    binaries
}

async fn run(binary: &Path, url: Option<&str>) -> Result<(), String> {
    if !binary.exists() {
        return Err("it is not built: run `cargo test` with no target named, or `cargo build --examples` first".into());
    }
    let mut command = Command::new(binary);
    command.env_remove("JCOUPLING_URL").envs(url.map(|url| ("JCOUPLING_URL", url)));
    let output = tokio::time::timeout(PATIENCE, command.stdin(Stdio::null()).kill_on_drop(true).output()).await;
    let output = output.map_err(|_| "it hangs")?.map_err(|error| error.to_string())?;
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    if output.status.success() { Ok(()) } else { Err(format!("{}\n{stdout}{stderr}", output.status)) }
}

async fn run_each_twice(url: Option<&str>) {
    let mut failures = Vec::new();
    for binary in binaries() {
        for round in ["first", "second"] {
            if let Err(failure) = run(&binary, url).await {
                failures.push(format!("{}, {round} run: {failure}", binary.display()));
                break;
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

#[tokio::test]
async fn examples_run_in_memory_by_default() {
    run_each_twice(None).await;
}

#[tokio::test]
async fn examples_run_on_a_durable_directory() {
    let directory = tempfile::tempdir().unwrap();
    run_each_twice(Some(&format!("local://{}", directory.path().display()))).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn examples_run_through_a_hub() {
    let bus = jcoupling::connect("local://").await.unwrap();
    let mut config = HubConfig::default();
    config.listen = "127.0.0.1:0".into();
    let hub = Hub::start(&bus, config).await.unwrap();
    run_each_twice(Some(hub.url())).await;
    hub.shutdown().await.unwrap();
}

#[tokio::test]
#[ignore = "needs RabbitMQ: run scripts/test"]
async fn examples_run_over_amqp() {
    run_each_twice(Some(&std::env::var("JCOUPLING_AMQP_URL").expect("JCOUPLING_AMQP_URL"))).await;
}

#[tokio::test]
async fn examples_take_their_transport_from_the_environment() {
    for binary in binaries() {
        let failure = run(&binary, Some("nowhere://")).await.expect_err(&binary.display().to_string());
        assert!(failure.contains("nowhere://"), "{}: {failure}", binary.display());
    }
}

#[tokio::test]
async fn the_example_transport_passes_the_conformance_suite() {
    run(&binary(OWN_TRANSPORT), None).await.unwrap();
}
