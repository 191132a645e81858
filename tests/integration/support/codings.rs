//! Compressed bodies, and an upstream that sends back whatever it is given.

use std::io::{Read, Write};

use http::HeaderMap;

use super::{HTTP2, KEY, Server, Upstream, echo, sidecar_for, tls};

pub const CODINGS: [&str; 5] = ["gzip", "deflate", "raw deflate", "br", "zstd"];

pub fn masked() -> String {
    "*".repeat(KEY.len())
}

/// Compresses `parts` as one stream, flushed after each; the last piece is the stream's end.
pub fn compress(coding: &str, parts: &[&[u8]]) -> Vec<Vec<u8>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let level = flate2::Compression::default();
    let sink = file.reopen().unwrap();
    let mut encoder: Box<dyn Write> = match coding {
        "gzip" => Box::new(flate2::write::GzEncoder::new(sink, level)),
        "deflate" => Box::new(flate2::write::ZlibEncoder::new(sink, level)),
        "raw deflate" => Box::new(flate2::write::DeflateEncoder::new(sink, level)),
        "br" => Box::new(brotli::CompressorWriter::new(sink, 4096, 3, 22)),
        _ => Box::new(zstd::Encoder::new(sink, 3).unwrap().auto_finish()),
    };
    let written = || {
        let mut bytes = Vec::new();
        file.as_file().read_to_end(&mut bytes).unwrap();
        bytes
    };
    let mut pieces = Vec::new();
    for part in parts {
        encoder
            .write_all(part)
            .and_then(|()| encoder.flush())
            .unwrap();
        pieces.push(written());
    }
    drop(encoder);
    pieces.push(written());
    pieces
}

/// As much as can be read, and whether the stream was whole.
pub fn decompress(coding: &str, bytes: &[u8]) -> (Vec<u8>, bool) {
    let mut decoder: Box<dyn Read> = match coding {
        "gzip" => Box::new(flate2::read::GzDecoder::new(bytes)),
        "deflate" => Box::new(flate2::read::ZlibDecoder::new(bytes)),
        "raw deflate" => Box::new(flate2::read::DeflateDecoder::new(bytes)),
        "br" => Box::new(brotli::Decompressor::new(bytes, 4096)),
        _ => Box::new(zstd::Decoder::new(bytes).unwrap()),
    };
    let mut plain = Vec::new();
    let is_whole = decoder.read_to_end(&mut plain).is_ok();
    (plain, is_whole)
}

/// Echoes the body, with each `x-reply-` header of the request as a header of the reply.
pub async fn mirror() -> (Upstream, Server) {
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        let asked = request.headers().iter().filter_map(|(name, value)| {
            Some((
                name.as_str().strip_prefix("x-reply-")?.parse().unwrap(),
                value.clone(),
            ))
        });
        let headers: HeaderMap = asked.collect();
        let mut response = echo(request).await;
        *response.headers_mut() = headers;
        response
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    (upstream, sidecar)
}
