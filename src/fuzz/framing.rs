//! The targets for what is split into frames by hand. Each is compared with a second reader.

use futures_util::FutureExt;
use tokio::io::AsyncWriteExt;

use crate::calls::sse::{self, Event, Splitter};
use crate::proxy::{find_raw_path, socks_handshake, with_string};
use crate::secret::Secret;

const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;
const ENDS_STREAM_AND_HEADERS: u8 = 0x5;
const MAX_PAYLOAD_BYTES: usize = 16 * 1024;

/// The first byte has a HEADERS frame's flags, and the rest is its payload. What the walker takes for
/// the path must be what h2 does, or a rewrite would change another header.
pub fn hpack(input: &[u8]) {
    let Some((&flags, payload)) = input.split_first() else {
        return;
    };
    if payload.len() > MAX_PAYLOAD_BYTES {
        return;
    }
    let flags = (flags & (PADDED | PRIORITY)) | ENDS_STREAM_AND_HEADERS;
    let mut frame = (payload.len() as u32).to_be_bytes()[1..].to_vec();
    frame.extend_from_slice(&[1, flags, 0, 0, 0, 1]);
    frame.extend_from_slice(payload);
    let Some((string, path)) = find_raw_path(&frame) else {
        return;
    };

    let plain = with_string(&frame, string.clone(), &path);
    let stated = u32::from_be_bytes([0, plain[0], plain[1], plain[2]]) as usize;
    assert!(stated == plain.len() - 9 && stated <= MAX_PAYLOAD_BYTES);
    assert_eq!(plain[3..string.start], frame[3..string.start]);
    assert!(plain.ends_with(&frame[string.end..]));
    assert_eq!(find_raw_path(&plain).map(|found| found.1), Some(path));

    // The walker may read on into padding, which h2 ignores.
    let marked = with_string(&frame, string, b"/marker");
    if flags & PADDED == 0
        && let Some(theirs) = path_read_by_h2(&marked)
    {
        assert_eq!(theirs, "/marker");
    }
}

/// None if h2 refuses the request, or keeps no path for it.
fn path_read_by_h2(frame: &[u8]) -> Option<String> {
    let (mut client, server) = tokio::io::duplex(4 * MAX_PAYLOAD_BYTES);
    let mut sent = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0".to_vec();
    sent.extend_from_slice(frame);
    client.write_all(&sent).now_or_never()?.ok()?;
    let mut connection = h2::server::handshake(server).now_or_never()?.ok()?;
    let (request, _reply) = connection.accept().now_or_never()??.ok()?;
    Some(request.uri().path_and_query()?.to_string())
}

/// A client gets through only with the password, to the port that it wrote, and none of the bytes
/// after its request are taken from the tunnel.
pub fn socks(input: &[u8]) {
    for password in [None, Some(Secret::new("pw"))] {
        let mut stream = tokio::io::join(input, Vec::<u8>::new());
        let outcome = socks_handshake(&mut stream, password.as_ref()).now_or_never();
        let (unread, replies) = stream.into_inner();
        assert!(outcome.is_some() && replies.len() <= 14);
        let Some(Ok(endpoint)) = outcome else {
            continue;
        };

        let mut rest = &input[1..];
        let methods = take_counted(&mut rest);
        assert!(replies[0] == 5 && methods.contains(&replies[1]));
        if replies[1] == 2 {
            rest = &rest[1..];
            let _user = take_counted(&mut rest);
            let given = take_counted(&mut rest);
            assert!(password.is_none() || given == b"pw");
        } else {
            assert!(password.is_none() && replies[1] == 0);
        }
        assert!(rest.starts_with(&[5, 1]));
        let address_bytes = match rest[3] {
            1 => 4,
            4 => 16,
            _ => 1 + usize::from(rest[4]),
        };
        let rest = &rest[4 + address_bytes..];
        assert_eq!(endpoint.port, u16::from_be_bytes([rest[0], rest[1]]));
        assert_eq!(unread, &rest[2..]);
    }
}

fn take_counted<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let all: &'a [u8] = rest;
    let (taken, after) = all[1..].split_at(usize::from(all[0]));
    *rest = after;
    taken
}

/// The first byte sets the size of the chunks in which the rest arrives. However it is cut, no byte
/// is lost, and the events are those that a browser finds.
pub fn events(input: &[u8]) {
    let Some((&cut, stream)) = input.split_first() else {
        return;
    };
    let mut splitter = Splitter::default();
    let mut batches = Vec::new();
    for chunk in stream.chunks(usize::from(cut) + 1) {
        splitter.push(chunk);
        while splitter.ready_bytes() > 0 {
            batches.push(splitter.take_ready().to_vec());
        }
    }
    batches.push(splitter.finish().to_vec());
    assert_eq!(batches.concat(), stream);

    // Some clients drop a BOM before any event, so we do too.
    if memchr::memmem::find(stream, "\u{feff}".as_bytes()).is_some() {
        return;
    }
    let mut ours = Vec::new();
    for piece in batches.iter().flat_map(|batch| sse::pieces(batch)) {
        let event = Event::new(piece);
        let mut rewritten = Vec::new();
        event.write_with_data(b"a\n b", &mut rewritten);
        assert_eq!(data_by_the_standard(&rewritten), [b"a\n b".to_vec()]);
        ours.push(event.data().into_owned());
    }
    ours.retain(|data| !data.is_empty());
    assert_eq!(ours, data_by_the_standard(stream));
}

/// The data of each event that has any, an unfinished one too (HTML, "Interpreting an event stream").
fn data_by_the_standard(stream: &[u8]) -> Vec<Vec<u8>> {
    // Each byte is one letter, so text that is not UTF-8 comes back as it was.
    let text: String = stream.iter().map(|&byte| char::from(byte)).collect();
    let text = text.replace("\r\n", "\n").replace('\r', "\n") + "\n\n";
    let mut events: Vec<Vec<u8>> = Vec::new();
    let mut lines: Vec<&str> = Vec::new();
    for line in text.split('\n') {
        let (name, value) = line.split_once(':').unwrap_or((line, ""));
        if name == "data" {
            lines.push(value.strip_prefix(' ').unwrap_or(value));
        } else if line.is_empty() {
            let data = std::mem::take(&mut lines).join("\n");
            events.push(data.chars().map(|letter| letter as u8).collect());
        }
    }
    events.retain(|data| !data.is_empty());
    events
}
