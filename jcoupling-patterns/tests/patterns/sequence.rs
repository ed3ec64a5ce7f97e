//! The message sequence.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::support::*;

fn random_bytes(length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(length as u64);
    std::iter::repeat_with(|| random.u8(..)).take(length).collect()
}

#[tokio::test]
async fn streams_of_any_length_arrive_whole() {
    let rig = Rig::new().await;
    let [files] = rig.channels(["files"]);
    let receiver = rig.open(&files).await;
    for length in [0, 1, 99, 100, 101, 5000] {
        let (sent, mut received) = (random_bytes(length), Vec::new());
        StreamSender::new(&rig.sender, &files).chunk_size(100).send(&sent[..]).await.unwrap();
        assert_eq!(soon(StreamReceiver::new(&receiver).write_to(&mut received)).await.unwrap(), length as u64);
        assert_eq!(received, sent);
    }
}

#[tokio::test(start_paused = true)]
async fn shuffled_and_repeated_chunks_are_put_right_and_a_gap_can_be_resumed() {
    let rig = Rig::local().await;
    let [cut, files] = rig.channels(["cut", "files"]);
    let (sent, mut received) = (random_bytes(1050), Vec::new());
    StreamSender::new(&rig.sender, &cut).chunk_size(100).send(&sent[..]).await.unwrap();
    let (chunks, receiver) = (rig.take(&cut, 11).await, rig.open(&files).await);
    rig.send(&files, "no chunk").await;
    for index in [2, 0, 2, 10, 1, 0, 4, 3, 9, 8, 7, 6] {
        rig.send(&files, &chunks[index]).await;
    }
    let silent = StreamReceiver::new(&receiver).inactivity(secs(5)).write_to(&mut received).await.unwrap_err();
    assert_eq!((silent.kind(), received.len()), (ErrorKind::TimedOut, 500));
    assert_eq!(rig.dead_letter(&files).await.message.text().unwrap(), "no chunk");

    received.truncate(450);
    for index in [5, 4] {
        rig.send(&files, &chunks[index]).await;
    }
    StreamReceiver::new(&receiver).resume_at(450).write_to(&mut received).await.unwrap();
    assert_eq!(received, sent);
}

#[tokio::test]
async fn a_stream_that_broke_off_is_an_error_and_the_next_is_unharmed() {
    let rig = Rig::new().await;
    let [cut, files] = rig.channels(["cut", "files"]);
    StreamSender::new(&rig.sender, &cut).chunk_size(2).send(&b"broken"[..]).await.unwrap();
    rig.send(&files, rig.take_one(&cut).await).await;
    StreamSender::new(&rig.sender, &files).chunk_size(2).send(&b"whole"[..]).await.unwrap();
    let (receiver, mut received) = (rig.open(&files).await, Vec::new());
    let error = soon(StreamReceiver::new(&receiver).write_to(Vec::new())).await.unwrap_err();
    assert!(error.to_string().contains("broke off after 2 bytes"), "{error}");
    soon(StreamReceiver::new(&receiver).write_to(&mut received)).await.unwrap();
    assert_eq!(received, b"whole");
}

const GIB: usize = 1 << 30;

/// Yields, or expects, a block over and over. Its length is a prime, so a misplaced chunk shows.
struct Endless {
    block: Vec<u8>,
    position: usize,
}

impl Endless {
    fn new() -> Self {
        Self { block: random_bytes(100_003), position: 0 }
    }

    fn advance(&mut self, wanted: usize) -> &[u8] {
        let rest = &self.block[self.position % self.block.len()..];
        let length = rest.len().min(wanted).min(GIB - self.position);
        self.position += length;
        &rest[..length]
    }
}

impl AsyncRead for Endless {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<std::io::Result<()>> {
        buffer.put_slice(self.advance(buffer.remaining()));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Endless {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<std::io::Result<usize>> {
        let expected = self.advance(bytes.len());
        assert!(bytes.starts_with(expected));
        Poll::Ready(Ok(expected.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        self.poll_flush(cx)
    }
}

/// In a process of its own, whose peak memory is this test's alone.
#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "reads the peak memory from /proc")]
async fn a_gibibyte_passes_in_bounded_memory() {
    if std::env::var_os("STREAMING_CHILD").is_none() {
        let output = child("sequence::a_gibibyte_passes_in_bounded_memory", "STREAMING_CHILD", "1").output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success(), "{report}{}", String::from_utf8_lossy(&output.stderr));
        let peak = report.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
        println!("peak memory: {peak} KiB");
        return assert!(peak.parse::<u64>().unwrap() < 128 << 10, "{peak} KiB");
    }
    let rig = Rig::local().await;
    let [files] = rig.channels(["files"]);
    let receiver = StreamReceiver::new(&rig.open(&files).await);
    let sender = StreamSender::new(&rig.sender, Hop::new(&files).until(Stage::Processed));
    let (sent, received) = tokio::join!(sender.send(Endless::new()), receiver.write_to(Endless::new()));
    assert_eq!((sent.unwrap(), received.unwrap()), (GIB as u64, GIB as u64));
    println!("{}", std::fs::read_to_string("/proc/self/status").unwrap());
}
