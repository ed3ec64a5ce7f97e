//! The 24 nets keep their fragments' properties, and those properties tell the nets apart.

use jcoupling_model::Limits;
use jcoupling_model::coupling::{Coupling, Setup, Space, Thread, Time};

#[test]
fn numbers_follow_the_paper() {
    let hospital = Coupling::numbered(14).unwrap();
    assert_eq!((hospital.send, hospital.receive), (Thread::NonBlocking, Thread::Blocking));
    assert_eq!((hospital.time, hospital.space), (Time::Decoupled, Space::Channel));
    assert!(Coupling::all().map(Coupling::number).eq(1..=24));
    assert!(hospital.neighbours().map(Coupling::number).eq([6, 10, 13, 16, 22]));
    assert_eq!((Coupling::numbered(0), Coupling::numbered(25)), (None, None));
}

fn verify_all(setup: &Setup) {
    for coupling in Coupling::all() {
        let verification = coupling.verify(setup, Limits::default()).unwrap();
        assert!(verification.verdicts.len() >= 8);
        assert_eq!(verification.failures().next(), None, "{coupling}");
    }
}

#[test]
fn all_hold_with_time_outs_cancels_and_closes() {
    verify_all(&Setup::standard()[0]);
}

#[test]
fn all_hold_when_nothing_interrupts() {
    verify_all(&Setup::standard()[1]);
}

#[test]
fn all_hold_with_two_messages() {
    verify_all(&Setup::standard()[2]);
}

#[test]
fn no_net_has_a_neighbours_properties() {
    let setup = &Setup::standard()[1];
    for coupling in Coupling::all() {
        let space = coupling.net(setup).explore(Limits::default()).unwrap();
        for neighbour in coupling.neighbours() {
            let failures = neighbour.check(&space, setup).failures().count();
            assert!(failures > 0, "{coupling} passes for {neighbour}");
        }
    }
}

#[test]
fn every_transition_can_fire() {
    for number in [1, 16, 20] {
        let net = Coupling::numbered(number).unwrap().net(&Setup::default());
        let space = net.explore(Limits::default()).unwrap();
        assert_eq!(space.dead_transitions().next(), None, "C{number}");
    }
}
