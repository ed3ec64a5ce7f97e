//! The hospital of Aldred, van der Aalst, Dumas and ter Hofstede, "Dimensions of Coupling in Middleware".
//!
//! Staff carry devices that report where they are, and a process manager hands out work. A device is
//! often out of reach, so it must not block on sending (non-blocking send) and its messages must wait
//! (time-decoupled). Devices are swapped, but a job must go to one person (a channel). That leaves C14
//! and C16. Here a device starts with no signal, is restarted, and only then gets through.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jcoupling::{Bus, Destination, Error, ErrorKind, Message, MessageId, Pattern, Stage};

const ROUND: [&str; 4] = ["pharmacy", "stairs", "ward 2", "ward 3"];
const PATIENCE: Duration = Duration::from_secs(30);

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let centre = jcoupling::connect(std::env::var("JCOUPLING_URL").unwrap_or("local://".into())).await?;
    let run = MessageId::generate();
    let locations = Destination::channel(format!("hospital.locations.{run}"))?;
    let jobs = Destination::channel(format!("hospital.jobs.{run}"))?;
    let signal = install_radio(&centre)?;
    let flash = tempfile::tempdir()?;

    // With no signal, the device's reports wait in its outbox, also across a restart.
    for places in ROUND.chunks(2) {
        let device = jcoupling::connect("radio://").outbox(flash.path()).await?;
        assert!(!device.connection().state().is_connected());
        let sender = device.sender();
        for place in places {
            sender.send(&locations, *place).pattern(Pattern::C14).start()?;
            println!("device, offline: I am at {place}");
        }
        device.close().await?;
        println!("device: switched off");
    }
    let device = jcoupling::connect("radio://").outbox(flash.path()).await?;
    signal.store(true, Ordering::Release);
    println!("device: switched on, and the signal returns");

    // C14: the process manager blocks for each report.
    let reports = centre.receiver(&locations).await?;
    let mut seen = Vec::new();
    while seen.len() < ROUND.len() {
        let report = reports.receive().timeout(PATIENCE).await?;
        println!("centre: the nurse was at {}", report.text()?);
        seen.push(report.text()?.to_owned());
        report.ack().await?;
    }
    assert_eq!(seen, ROUND);

    // C16: the job is stored before any device asks, and a handler takes it.
    let job = Message::new("change a dressing").with_header("place", ROUND[3]);
    let done = centre.sender().send(&jobs, job).pattern(Pattern::C16).until(Stage::Processed).start()?;
    let work = device.receiver(&jobs).await?.serve(|job| async move {
        println!("device: {}", job.text()?);
        Ok(())
    });
    let service = work.start();
    assert_eq!(done.await?.stage(), Stage::Processed);
    println!("centre: the job is done");

    service.shutdown().await?;
    device.close().await?;
    reports.close().await?;
    centre.delete(&locations).await?;
    centre.delete(&jobs).await?;
    Ok(centre.close().await?)
}

/// Makes `radio://` a way to the centre's intermediary that works only while there is a signal.
/// A real device would connect to the intermediary's own URL.
fn install_radio(centre: &Bus) -> jcoupling::Result<Arc<AtomicBool>> {
    let signal = Arc::new(AtomicBool::new(false));
    let (centre, antenna) = (centre.integrator().clone(), signal.clone());
    jcoupling::register_scheme("radio", move |_, _| {
        let (centre, has_signal) = (centre.clone(), antenna.load(Ordering::Acquire));
        async move {
            if has_signal {
                centre.new_connection().await
            } else {
                Err(Error::new(ErrorKind::Disconnected, "no signal"))
            }
        }
    })?;
    Ok(signal)
}
