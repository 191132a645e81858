//! What the upstream sends, and what decoding it costs with no proxy.

use std::io::{self, Read};
use std::sync::LazyLock;
use std::time::SystemTime;

use bytes::Bytes;

use crate::HOST;

const MIB: usize = 1024 * 1024;
const SENT_AT: &str = "\"sent_at\":";

/// JSON-like text, since a scrubber's search is slower on text than on zeros.
pub static TEXT: LazyLock<Bytes> = LazyLock::new(|| {
    let (mut random, mut text) = (fastrand::Rng::with_seed(1), String::new());
    while text.len() < MIB {
        let id: String = std::iter::repeat_with(|| random.alphanumeric())
            .take(24)
            .collect();
        text += &format!(
            "{{\"id\":\"{id}\",\"url\":\"https://{HOST}/tasks/{}\",\
             \"text\":\"The task asks for a short summary.\\n\"}},",
            random.u32(..)
        );
    }
    Bytes::from(text).split_to(MIB)
});

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Coding {
    Gzip,
    Br,
    Zstd,
}

impl Coding {
    /// [`TEXT`], at a level that servers use on the fly.
    pub fn encoded_text(self) -> io::Result<Bytes> {
        let mut encoder: Box<dyn Read> = match self {
            Self::Gzip => Box::new(flate2::read::GzEncoder::new(&TEXT[..], Default::default())),
            Self::Br => Box::new(brotli::CompressorReader::new(&TEXT[..], 4096, 4, 22)),
            Self::Zstd => Box::new(zstd::stream::read::Encoder::new(&TEXT[..], 3)?),
        };
        let mut encoded = Vec::new();
        encoder.read_to_end(&mut encoded)?;
        Ok(encoded.into())
    }

    /// Decodes the text for each line of input, as a load takes its turns. Prints one JSON object.
    pub fn decode_in_turns(self) -> anyhow::Result<()> {
        const PER_TURN: u32 = 10;
        let (encoded, mut output) = (self.encoded_text()?, vec![0; 32 * 1024]);
        let mut count = 0;
        println!("waiting");
        while io::stdin().read_line(&mut String::new())? > 0 {
            for _ in 0..PER_TURN {
                let mut decoder = self.decoder(&encoded)?;
                while decoder.read(&mut output)? > 0 {}
            }
            count += PER_TURN;
            println!("waiting");
        }
        println!("{}", serde_json::json!({ "requests": count }));
        Ok(())
    }

    fn decoder(self, encoded: &[u8]) -> io::Result<Box<dyn Read + '_>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::GzDecoder::new(encoded)),
            Self::Br => Box::new(brotli::Decompressor::new(encoded, 32 * 1024)),
            Self::Zstd => Box::new(zstd::stream::read::Decoder::with_buffer(encoded)?),
        })
    }
}

/// One token of a model's reply, with the time at which it was sent.
pub fn event() -> Bytes {
    let choice =
        r#"{"index":0,"delta":{"content":" summary"},"logprobs":null,"finish_reason":null}"#;
    format!(
        "data: {{\"id\":\"chat-9f3a51c7d2\",\"object\":\"chat.completion.chunk\",\
         \"choices\":[{choice}],{SENT_AT}{}}}\n\n",
        microseconds()
    )
    .into()
}

/// How many microseconds each whole event in `text` took to arrive.
pub fn event_delays(text: &[u8]) -> impl Iterator<Item = u128> {
    let now = microseconds();
    let stamps = str::from_utf8(text)
        .unwrap_or_default()
        .split(SENT_AT)
        .skip(1);
    stamps.filter_map(move |rest| Some(now.saturating_sub(rest.split_once('}')?.0.parse().ok()?)))
}

fn microseconds() -> u128 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_micros()
}
