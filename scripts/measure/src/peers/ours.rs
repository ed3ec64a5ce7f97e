//! Our side: the public API with its default settings, and the same code for every transport.

use anyhow::{Result, ensure};
use jcoupling::{Bus, Bytes, Destination, Message, Pending, QueueLimits, Receipt, Receiver, Sender};

use super::drive::{self, Caller, Consumer, Flow, Producer, Served};
use crate::window::Window;

/// A channel with a connection for each of its ends.
struct Ends {
    near: Bus,
    far: Bus,
    channel: Destination,
}

impl Ends {
    async fn open(url: &str, max_depth: Option<u64>) -> Result<Self> {
        let (near, channel) = (jcoupling::connect(url).await?, Destination::channel("ours")?);
        let mut limits = QueueLimits::default();
        limits.max_depth = max_depth;
        near.declare(&channel, max_depth.map(|_| limits)).await?;
        Ok(Self { far: near.new_connection().await?, near, channel })
    }

    fn client(&self) -> Client {
        Client { sender: self.near.sender(), channel: self.channel.clone() }
    }

    async fn close(self) -> Result<()> {
        self.far.close().await?;
        let left = self.near.lookup(&self.channel).await?.depth;
        ensure!(left == 0, "{left} messages were left in the channel");
        self.near.delete(&self.channel).await?;
        Ok(self.near.close().await?)
    }
}

pub async fn stream(url: &str, max_depth: Option<u64>, flow: Flow) -> Result<f64> {
    let ends = Ends::open(url, max_depth).await?;
    let receiver = ends.far.receiver(&ends.channel).await?;
    let rate = match flow.in_flight {
        1 => drive::stream(ends.client(), receiver, flow).await?,
        size => drive::stream(Pipeline { client: ends.client(), window: Window::new(size) }, receiver, flow).await?,
    };
    ends.close().await?;
    Ok(rate)
}

pub async fn requests(url: &str, flow: Flow) -> Result<f64> {
    let (ends, served) = (Ends::open(url, None).await?, Served::default());
    let counter = served.clone();
    let echo = move |request: Message| {
        counter.count();
        async move { Ok(Message::new(request.into_body())) }
    };
    // A coupled request is taken only when a handler is free for it.
    let service = ends.far.receiver(&ends.channel).await?.serve(echo).concurrency(flow.in_flight).start();
    let rate = drive::requests(vec![ends.client(); flow.in_flight], &served, flow).await?;
    service.shutdown().await?;
    ends.close().await?;
    Ok(rate)
}

#[derive(Clone)]
struct Client {
    sender: Sender,
    channel: Destination,
}

impl Producer for Client {
    async fn send(&mut self, body: Bytes) -> Result<()> {
        self.sender.send(&self.channel, body).await?;
        Ok(())
    }
}

impl Caller for Client {
    async fn call(&mut self, body: Bytes) -> Result<()> {
        drive::check(self.sender.request(&self.channel, body).coupled().await?.body())
    }
}

struct Pipeline {
    client: Client,
    window: Window<Pending<Receipt>>,
}

impl Producer for Pipeline {
    async fn send(&mut self, body: Bytes) -> Result<()> {
        let pending = self.client.sender.send(&self.client.channel, body).start()?;
        self.window.add(pending).await
    }

    async fn flush(&mut self) -> Result<()> {
        self.window.drain().await
    }
}

impl Consumer for Receiver {
    async fn consume(&mut self) -> Result<bool> {
        let delivery = self.receive().await?;
        let is_last = drive::is_last(delivery.body())?;
        delivery.ack().await?;
        if is_last {
            self.flush().await?;
        }
        Ok(is_last)
    }
}
