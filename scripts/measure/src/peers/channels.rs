//! The in-process peers: flume, and tokio's channels.

use anyhow::Result;
use jcoupling::Bytes;
use tokio::sync::{mpsc, oneshot};

use super::drive::{self, Caller, Consumer, Flow, Producer, Served};
use crate::task::Task;

pub const BOUND: usize = 1024;

type Request = (Bytes, oneshot::Sender<Bytes>);

pub async fn stream(flow: Flow) -> Result<f64> {
    let (sender, receiver) = flume::bounded(BOUND);
    drive::stream(sender, receiver, flow).await
}

impl Producer for flume::Sender<Bytes> {
    async fn send(&mut self, body: Bytes) -> Result<()> {
        Ok(self.send_async(body).await?)
    }
}

impl Consumer for flume::Receiver<Bytes> {
    async fn consume(&mut self) -> Result<bool> {
        drive::is_last(&self.recv_async().await?)
    }
}

pub async fn requests(flow: Flow) -> Result<f64> {
    let ((sender, mut receiver), served) = (mpsc::channel::<Request>(BOUND), Served::default());
    let counter = served.clone();
    let _responder = Task::spawn(async move {
        while let Some((body, reply)) = receiver.recv().await {
            counter.count();
            let _ = reply.send(body);
        }
        Ok(())
    });
    drive::requests(vec![sender; flow.in_flight], &served, flow).await
}

impl Caller for mpsc::Sender<Request> {
    async fn call(&mut self, body: Bytes) -> Result<()> {
        let (reply, response) = oneshot::channel();
        self.send((body, reply)).await?;
        drive::check(&response.await?)
    }
}
