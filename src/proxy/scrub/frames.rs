//! WebSocket frames from the upstream (RFC 6455), with the secret masked in them.

use std::io::{self, Cursor};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Data, OpCode};

use super::Scrubber;

/// A longer frame is passed on as fragments, so that memory stays bounded.
const PIECE_BYTES: u64 = 64 * 1024;
const MAX_CONTROL_BYTES: u64 = 125;

pub async fn relay_frames(
    from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    scrubber: &mut Scrubber,
) -> io::Result<()> {
    let mut from = BufReader::new(from);
    while let Some((header, mut remaining)) = read_frame_header(&mut from).await? {
        let is_control = matches!(header.opcode, OpCode::Control(_));
        if header.rsv1
            || header.rsv2
            || header.rsv3
            || header.mask.is_some()
            || (is_control && remaining > MAX_CONTROL_BYTES)
        {
            return Err(io::Error::other(
                "a frame cannot be checked for the credential",
            ));
        }
        let mut opcode = header.opcode;
        loop {
            let mut piece = vec![0; remaining.min(PIECE_BYTES) as usize];
            remaining -= from.read_exact(&mut piece).await? as u64;
            let is_final = header.is_final && remaining == 0;
            // Bytes held back from one fragment go out with the next, and a control frame may come
            // between.
            let payload = match is_control {
                true => scrubber.mask_whole(&piece).unwrap_or(piece.into()),
                false => scrubber.push(piece.into(), is_final),
            };
            let mut frame = Vec::with_capacity(payload.len() + 10);
            let piece_header = FrameHeader {
                is_final,
                opcode,
                ..FrameHeader::default()
            };
            piece_header
                .format(payload.len() as u64, &mut frame)
                .map_err(io::Error::other)?;
            frame.extend_from_slice(&payload);
            to.write_all(&frame).await?;
            to.flush().await?;
            if remaining == 0 {
                break;
            }
            opcode = OpCode::Data(Data::Continue);
        }
    }
    to.shutdown().await
}

/// The header and the payload's length, or None if the stream ends between frames.
pub async fn read_frame_header(
    from: &mut (impl AsyncRead + Unpin),
) -> io::Result<Option<(FrameHeader, u64)>> {
    let mut bytes = Vec::new();
    loop {
        match from.read_u8().await {
            Ok(byte) => bytes.push(byte),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof && bytes.is_empty() => {
                return Ok(None);
            }
            Err(error) => return Err(error),
        }
        if let Some(header) =
            FrameHeader::parse(&mut Cursor::new(&bytes)).map_err(io::Error::other)?
        {
            return Ok(Some(header));
        }
    }
}
