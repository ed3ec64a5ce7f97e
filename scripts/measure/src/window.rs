//! Sends that are not yet confirmed.

use std::collections::VecDeque;

use anyhow::Result;

/// Holds the handles of sends under way, and keeps their number within a limit.
pub struct Window<H> {
    open: VecDeque<H>,
    size: usize,
}

impl<H, T, E> Window<H>
where
    H: IntoFuture<Output = Result<T, E>>,
    anyhow::Error: From<E>,
{
    pub fn new(size: usize) -> Self {
        Self { open: VecDeque::new(), size }
    }

    /// Adds a send, and returns once there is room for another.
    pub async fn add(&mut self, handle: H) -> Result<()> {
        self.open.push_back(handle);
        self.shrink_to(self.size - 1).await
    }

    pub async fn drain(&mut self) -> Result<()> {
        self.shrink_to(0).await
    }

    async fn shrink_to(&mut self, most: usize) -> Result<()> {
        while self.open.len() > most {
            let Some(oldest) = self.open.pop_front() else { break };
            oldest.await?;
        }
        Ok(())
    }
}
