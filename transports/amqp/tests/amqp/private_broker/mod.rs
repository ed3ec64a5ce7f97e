//! Tests that kill or reconfigure a broker. They take turns on one of their own.

mod access;
mod faults;
mod restart;

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tokio::sync::{Mutex, MutexGuard};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/rabbitmq-node");
const CHANNELS: usize = 48;
const MAX_MESSAGE_BYTES: usize = 1 << 20;

struct Node {
    folder: PathBuf,
    url: String,
    tls_port: u16,
    is_running: bool,
    /// Stops the node when its standard input closes, which this process's end does however it comes.
    _undertaker: Child,
}

impl Node {
    /// Waits for the node to be free, and starts it if it is not running.
    async fn take() -> MutexGuard<'static, Self> {
        static NODE: LazyLock<Mutex<Node>> = LazyLock::new(|| Mutex::new(Node::create()));
        let mut node = NODE.lock().await;
        node.start();
        node
    }

    fn create() -> Self {
        let folder = tempfile::Builder::new().prefix("jcoupling-rabbitmq.").tempdir().unwrap().keep();
        let mut undertaker = Command::new("sh");
        undertaker.args(["-c", r#"trap '' INT TERM; read -r _; "$0" stop "$1"; rm -rf "$1""#, SCRIPT]).arg(&folder);
        let _undertaker = undertaker.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        write_certificates(&folder);
        std::fs::write(folder.join("plugins"), "[rabbitmq_auth_mechanism_ssl].\n").unwrap();
        // Below the range of outgoing connections, so that it is still free after a restart.
        let is_free = |port: &u16| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok();
        let tls_port = std::iter::repeat_with(|| fastrand::u16(12_000..15_000)).find(is_free).unwrap();
        let file = |name| folder.join(name).display().to_string();
        let configuration = [
            format!("listeners.ssl.1 = 127.0.0.1:{tls_port}"),
            format!("ssl_options.cacertfile = {}", file("ca.pem")),
            format!("ssl_options.certfile = {}", file("broker.pem")),
            format!("ssl_options.keyfile = {}", file("broker.key")),
            "ssl_options.verify = verify_peer".into(),
            "ssl_options.fail_if_no_peer_cert = true".into(),
            "ssl_cert_login_from = common_name".into(),
            format!("max_message_size = {MAX_MESSAGE_BYTES}"),
            format!("channel_max = {CHANNELS}"),
        ];
        let mut node = Self { folder, url: String::new(), tls_port, is_running: true, _undertaker };
        node.run("start", &configuration.each_ref().map(String::as_str));
        node.url = std::fs::read_to_string(node.folder.join("url")).unwrap().trim().into();
        node
    }

    fn start(&mut self) {
        if !std::mem::replace(&mut self.is_running, true) {
            self.run("start", &[]);
        }
    }

    fn kill(&mut self) {
        self.is_running = false;
        self.run("kill", &[]);
    }

    fn control(&self, arguments: &[&str]) {
        self.run("ctl", arguments);
    }

    fn run(&self, verb: &str, arguments: &[&str]) {
        let output = Command::new(SCRIPT).arg(verb).arg(&self.folder).args(arguments).output().unwrap();
        assert!(output.status.success(), "{verb}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

/// A change to the node that is undone when this is dropped.
struct Changed<'a>(&'a Node, &'a [&'a str]);

impl Drop for Changed<'_> {
    fn drop(&mut self) {
        self.0.control(self.1);
    }
}

/// A private CA, and certificates from it for the broker and a client.
fn write_certificates(folder: &Path) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, "test CA");
    let issuer = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    std::fs::write(folder.join("ca.pem"), issuer.pem()).unwrap();
    for name in ["broker", "client"] {
        let key = KeyPair::generate().unwrap();
        let mut subject = CertificateParams::new(["localhost".into()]).unwrap();
        subject.distinguished_name.push(rcgen::DnType::CommonName, name);
        let certificate = subject.signed_by(&key, &issuer).unwrap();
        std::fs::write(folder.join(format!("{name}.pem")), certificate.pem()).unwrap();
        std::fs::write(folder.join(format!("{name}.key")), key.serialize_pem()).unwrap();
    }
}
