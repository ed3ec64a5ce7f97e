//! A UDP relay on loopback that loses, reorders and blocks packets, and can change its clients' addresses.

#![allow(dead_code, reason = "two test programs share this, and each uses a part")]

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread;
use std::time::Duration;

/// How often the threads look whether the relay has been dropped.
const POLL: Duration = Duration::from_millis(50);
pub const TO_HUB: usize = 0;
pub const TO_CLIENT: usize = 1;

pub struct Relay {
    url: String,
    state: Arc<Mutex<State>>,
}

struct State {
    random: fastrand::Rng,
    /// The share of packets that is lost, and again the share that is overtaken by the next.
    damage: f64,
    lost: u64,
    overtaken: u64,
    /// How many more bytes pass in each direction.
    allowance: [usize; 2],
    /// By client, the socket from which the hub hears it.
    sockets: HashMap<SocketAddr, Arc<UdpSocket>>,
}

impl Relay {
    pub fn to(hub_url: &str) -> Self {
        let (location, settings) = hub_url.trim().trim_start_matches("quic://").split_once('?').unwrap();
        let (hub, front): (SocketAddr, _) = (location.parse().unwrap(), socket());
        let url = format!("quic://{}?{settings}", front.local_addr().unwrap());
        let (random, sockets) = (fastrand::Rng::with_seed(1), HashMap::new());
        let state = State { random, damage: 0.0, lost: 0, overtaken: 0, allowance: [usize::MAX; 2], sockets };
        let state = Arc::new(Mutex::new(state));
        let weak = Arc::downgrade(&state);
        forward(TO_HUB, front.clone(), weak.clone(), move |state, client| {
            let back = state.sockets.entry(client).or_insert_with(|| {
                let (back, front) = (socket(), front.clone());
                let address = back.local_addr().unwrap();
                forward(TO_CLIENT, back.clone(), weak.clone(), move |state, _| {
                    let is_current = state.sockets.get(&client)?.local_addr().unwrap() == address;
                    is_current.then(|| (front.clone(), client))
                });
                back
            });
            Some((back.clone(), hub))
        });
        Self { url, state }
    }

    /// The hub's URL, by way of the relay.
    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn damage(&self, share: f64) {
        self.state().damage = share;
    }

    /// How many packets were lost, and how many overtaken.
    pub fn damaged(&self) -> (u64, u64) {
        let state = self.state();
        (state.lost, state.overtaken)
    }

    /// Lets this many more bytes through in one direction.
    pub fn allow(&self, direction: usize, bytes: usize) {
        self.state().allowance[direction] = bytes;
    }

    pub fn cut(&self) {
        self.state().allowance = [0; 2];
    }

    pub fn mend(&self) {
        self.state().allowance = [usize::MAX; 2];
    }

    /// From now on the hub sees every client at a new port, and the old ports lead nowhere.
    pub fn rebind(&self) {
        self.state().sockets.clear();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

fn socket() -> Arc<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(POLL)).unwrap();
    Arc::new(socket)
}

type Route = Option<(Arc<UdpSocket>, SocketAddr)>;

fn forward(
    direction: usize,
    socket: Arc<UdpSocket>,
    state: Weak<Mutex<State>>,
    route: impl Fn(&mut State, SocketAddr) -> Route + Send + 'static,
) {
    thread::spawn(move || {
        let (mut packet, mut late) = ([0; 2048], None);
        while let (received, Some(state)) = (socket.recv_from(&mut packet), state.upgrade()) {
            let Ok((length, from)) = received else { continue };
            let mut state = state.lock().unwrap();
            let Some(left) = state.allowance[direction].checked_sub(length) else { continue };
            state.allowance[direction] = left;
            let Some((out, to)) = route(&mut state, from) else { continue };
            let (luck, this) = (state.random.f64(), (out, to, packet[..length].to_vec()));
            if luck < state.damage {
                state.lost += 1;
            } else if luck < 2.0 * state.damage && late.is_none() {
                state.overtaken += 1;
                late = Some(this);
            } else {
                for (out, to, packet) in [Some(this), late.take()].into_iter().flatten() {
                    let _ = out.send_to(&packet, to);
                }
            }
        }
    });
}
