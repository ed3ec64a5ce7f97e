//! Feeds arbitrary bytes to everything that reads a peer's frames, for the fuzzer and its findings.

use super::*;

const MAX_FRAME: usize = 256 << 10;

/// Decodes `input` as pieces of a connection's two streams. It must neither panic nor hold much memory.
///
/// A piece is a byte and then up to 63 more: the first byte's top bit picks the bulk stream, its next bit
/// repeats the piece 2,048 times so that short inputs reach the size of a blob, and the rest is its length.
pub fn decode_anything(mut input: &[u8]) {
    let mut decoder = Decoder::new(MAX_FRAME);
    while let Some((&lead, rest)) = input.split_first() {
        let piece;
        (piece, input) = rest.split_at(usize::from(lead & 63).min(rest.len()));
        if feed(&mut decoder, lead & 128 != 0, &piece.repeat(if lead & 64 != 0 { 2048 } else { 1 }), read).is_err() {
            return;
        }
    }
}

/// Gives bytes to one of the decoder's streams. Returns the blobs that are then complete.
pub(crate) fn feed(
    decoder: &mut Decoder,
    is_bulk: bool,
    mut bytes: &[u8],
    mut handle: impl FnMut(Frame<'_>, Payload<'_>) -> Result<(), Malformed>,
) -> Result<Vec<u64>, Malformed> {
    let mut arrived = Vec::new();
    while !(bytes.is_empty() || is_bulk && decoder.is_stalled()) {
        let buffer = if is_bulk { &mut decoder.bulk } else { &mut decoder.main };
        let space = buffer.space();
        assert!((1..=MAX_INLINE + 4).contains(&space.len()), "a stream that is not stalled has bounded room");
        let count = space.len().min(bytes.len());
        space[..count].copy_from_slice(&bytes[..count]);
        buffer.advance(count);
        bytes = &bytes[count..];
        decoder.drain_main(&mut handle)?;
        decoder.drain_bulk(|blob| arrived.push(blob))?;
    }
    Ok(arrived)
}

fn read(frame: Frame<'_>, payload: Payload<'_>) -> Result<(), Malformed> {
    let mut again = Vec::new();
    frame.write(Tail::None, &mut again);
    assert_eq!(split_frame(&mut &again[..], usize::MAX), Ok(Some((frame, &[][..]))), "a frame survives a round trip");
    match frame {
        Frame::Welcome(terms) => drop(terms.capabilities()),
        Frame::Send(head) => drop(head.read(head.to.read()?, payload.message()?)?),
        Frame::Sends(_) | Frame::Deliveries { .. } => read_series(payload.as_slice(), &mut Vec::new())?,
        Frame::Routed { .. } => drop(read_names(payload.as_slice())?),
        Frame::Step { step, .. } => drop(step.read(payload)?),
        Frame::Failed { failure, .. } | Frame::Refused { failure, .. } => drop(failure.read()),
        Frame::Open { spec, .. } => drop(spec.read()?),
        Frame::Partial { .. } => drop(payload.message()?),
        Frame::Settle { how, .. } => drop(how.read(payload)?),
        Frame::Deliver { head, .. } => drop(head.read(payload.message()?)?),
        Frame::Ended { error, .. } => drop(error.read()),
        Frame::Done { .. } => drop(read_infos(payload.as_slice())?),
        Frame::Call { request: Request::Commit, .. } => {
            let mut frames = payload.as_slice();
            while let Some((frame @ (Frame::Send(_) | Frame::Settle { .. }), tail)) =
                split_frame(&mut frames, usize::MAX)?
            {
                read(frame, Payload::Borrowed(tail))?;
            }
        }
        Frame::Call { request: Request::Declare { what, .. } | Request::Lookup { what }, .. } => drop(what.read()?),
        _ => {}
    }
    Ok(())
}
