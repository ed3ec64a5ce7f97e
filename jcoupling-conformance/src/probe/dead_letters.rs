//! A check's own dead letters, in a channel that other checks, other runs and users share.

use jcoupling_core::calls::Call;
use jcoupling_core::{DeadLetter, DeadLetters, DeadReason, Destination, ErrorKind};

use super::{Checked, Probe, same, shown, sleep, text};

impl Probe {
    /// Waits for the next dead letter from `origin`, which must have this body and reason, and removes it.
    pub async fn dead_letter(&self, origin: &Destination, body: &str, reason: DeadReason) -> Checked<DeadLetter> {
        let letter = self.next_dead_letter(origin).await?;
        same(
            "the dead letter and its reason",
            (text(&letter.message), letter.reason),
            (shown(body.as_bytes()), reason),
        )?;
        Ok(letter)
    }

    async fn next_dead_letter(&self, origin: &Destination) -> Checked<DeadLetter> {
        let take = || self.site.swept.lock().letters.extract_if(.., |letter| letter.origin == *origin).next();
        let (mut pauses, mut limit) = (self.pauses("a dead letter"), self.moment() * 2);
        loop {
            let reading = self.site.reading.lock().await;
            if let Some(letter) = take() {
                return Ok(letter);
            }
            // Two runs that read at once each wait for the letters that the other holds; one must let go.
            match self.site.sweep(limit.mul_f64(1.0 + fastrand::f64())).await {
                Err(error) if error.kind() == ErrorKind::TimedOut => limit = limit.mul_f64(1.5),
                swept => drop(swept?),
            }
            drop(reading);
            if let Some(letter) = take() {
                return Ok(letter);
            }
            pauses.next().await?;
        }
    }

    /// Keeps other checks from removing the dead letters of `origin`.
    pub fn spare_dead_letters(&self, origin: &Destination) {
        self.site.swept.lock().spared.push(origin.clone());
    }

    /// Repeats a call on the spared letter with this body until the call has found it.
    pub async fn with_dead_letter<T>(
        &self,
        origin: &Destination,
        body: &'static str,
        call: impl Fn(DeadLetters) -> Call<'static, T>,
        has_found: impl Fn(&T) -> bool,
    ) -> Checked<T> {
        let what = format!("the dead letter {body:?}");
        let mut pauses = self.pauses(&what);
        loop {
            let origin = origin.clone();
            let is_it = move |letter: &DeadLetter| letter.origin == origin && letter.message.body() == body;
            let reading = self.site.reading.lock().await;
            let result = call(self.sending.dead_letters().filter(is_it).limit(1)).await?;
            drop(reading);
            if has_found(&result) {
                return Ok(result);
            }
            sleep(self.moment().mul_f64(fastrand::f64())).await;
            pauses.next().await?;
        }
    }
}
