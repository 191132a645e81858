//! The agent's side of a WebSocket whose text messages carry a secret.

use std::io;

use http::Method;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Data, OpCode};

use crate::credentials::CredentialRequest;
use crate::policy::{InjectAs, Origin, Replace};
use crate::proxy::Proxy;
use crate::proxy::inject::Syntax;
use crate::proxy::scrub::read_frame_header;
use crate::refusal::{Code, Result};
use crate::secret::{PLACEHOLDER, Secret, holds_placeholder};

/// A longer message is passed on as it is.
const MAX_MESSAGE_BYTES: u64 = 256 * 1024;

/// The request that opened the socket. Each message is decided anew, so a rotation applies to it.
pub struct MessageInjector {
    pub origin: Origin,
    pub path: String,
    pub user_token: Option<Secret>,
}

impl MessageInjector {
    pub async fn inject(&self, proxy: &Proxy, mut message: Vec<u8>) -> Result<Vec<u8>> {
        let generation = proxy.policy.current().await?;
        let decision = generation
            .snapshot
            .decide(&Method::GET, self.origin.clone(), &self.path);
        let action = decision.action?;
        for form in &decision.reserved {
            if let InjectAs::WebsocketJson(pointer) = form
                && let Some(range) = pointer.find(&message)?
            {
                message.splice(range, Syntax::Json.encode(PLACEHOLDER));
            }
        }
        let Some(rule) = decision.rule else {
            return Ok(message);
        };
        let wanted = CredentialRequest {
            generation: &generation,
            rule,
            origin: &self.origin,
            path: &self.path,
            user_token: self.user_token.as_ref(),
            rejection: None,
        };
        for injection in action.injections() {
            for form in injection.forms {
                let InjectAs::WebsocketJson(pointer) = form else {
                    continue;
                };
                let Some(range) = pointer.find(&message)? else {
                    continue;
                };
                let own = Syntax::Json.decode(&message[range.clone()]);
                let is_own = !own.is_empty() && !holds_placeholder(&own, injection.placeholder());
                if is_own && injection.replace == Replace::Placeholder {
                    continue;
                }
                proxy.policy.check_staleness(rule.ttl)?;
                let obtained = proxy.credentials.obtain(injection.what, &wanted).await?;
                message.splice(range, Syntax::Json.encode(obtained.issued.secret.expose()));
            }
        }
        Ok(message)
    }
}

/// Copies frames, and has each whole text message rewritten. A refusal becomes the error's cause.
pub async fn relay<F: Future<Output = Result<Vec<u8>>>>(
    from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    rewrite: impl Fn(Vec<u8>) -> F,
) -> io::Result<()> {
    let mut from = BufReader::new(from);
    let mut gathered: Option<Vec<u8>> = None;
    let mut is_mid_message = false;
    while let Some((header, length)) = read_frame_header(&mut from).await? {
        let mut payload = (&mut from).take(length);
        if let OpCode::Data(kind) = header.opcode {
            // A lenient server could join a message that we rewrote to one that we did not read.
            if (kind == Data::Continue) != is_mid_message
                || header.rsv1
                || header.rsv2
                || header.rsv3
            {
                let malformed = Code::BadRequest.because("A WebSocket frame is malformed.");
                return Err(io::Error::other(malformed));
            }
            is_mid_message = !header.is_final;
            let so_far = gathered.take().or((kind == Data::Text).then(Vec::new));
            match so_far {
                Some(mut text) if length <= MAX_MESSAGE_BYTES - text.len() as u64 => {
                    let start = text.len();
                    if payload.read_to_end(&mut text).await? as u64 != length {
                        return Err(io::ErrorKind::UnexpectedEof.into());
                    }
                    apply_mask(&mut text[start..], header.mask.unwrap_or_default());
                    if header.is_final {
                        let text = rewrite(text).await.map_err(io::Error::other)?;
                        write_text(&mut to, text, true).await?;
                    } else {
                        gathered = Some(text);
                    }
                    continue;
                }
                Some(text) if kind == Data::Continue => write_text(&mut to, text, false).await?,
                _ => {}
            }
        }
        to.write_all(&formatted(&header, length)?).await?;
        tokio::io::copy(&mut payload, &mut to).await?;
        to.flush().await?;
    }
    to.shutdown().await
}

async fn write_text(
    to: &mut (impl AsyncWrite + Unpin),
    mut text: Vec<u8>,
    is_final: bool,
) -> io::Result<()> {
    let mask = fastrand::u32(..).to_ne_bytes();
    let header = FrameHeader {
        is_final,
        opcode: OpCode::Data(Data::Text),
        mask: Some(mask),
        ..FrameHeader::default()
    };
    apply_mask(&mut text, mask);
    let mut frame = formatted(&header, text.len() as u64)?;
    frame.append(&mut text);
    to.write_all(&frame).await?;
    to.flush().await
}

fn formatted(header: &FrameHeader, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    header
        .format(length, &mut bytes)
        .map_err(io::Error::other)?;
    Ok(bytes)
}

fn apply_mask(bytes: &mut [u8], mask: [u8; 4]) {
    for (byte, key) in bytes.iter_mut().zip(mask.iter().cycle()) {
        *byte ^= key;
    }
}
