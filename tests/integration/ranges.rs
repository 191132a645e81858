//! Ranged requests: downloads keep working, and a secret cannot be fetched in pieces.

use bytes::Bytes;
use http::Response;

use crate::support::*;

/// Serves ranges of `file` as leniently as real servers do, and no more than `most` bytes at once.
async fn serving(file: &[u8], most: usize) -> (Upstream, Server) {
    serving_coded(file, most, "identity").await
}

async fn serving_coded(file: &[u8], most: usize, coding: &'static str) -> (Upstream, Server) {
    let file = Bytes::copy_from_slice(file);
    let upstream = Upstream::answering(tls(HTTP1), move |request| {
        let asked = ["x-ms-range", "range"]
            .into_iter()
            .find_map(|name| request.headers().get(name));
        let spec = asked.map(|value| value.to_str().unwrap().replace(' ', ""));
        let spec = spec
            .as_ref()
            .and_then(|spec| spec.split_once('=')?.1.split(',').next()?.split_once('-'));
        let total = file.len();
        let (first, last) = match spec {
            None => return std::future::ready(Response::new(full(file.clone()))),
            Some(("", length)) => (total.saturating_sub(length.parse().unwrap()), total),
            Some((first, last)) => (first.parse().unwrap(), last.parse().unwrap_or(total)),
        };
        let last = last.min(total - 1).min(first.saturating_add(most - 1));
        let (status, range, body) = match first < total {
            true => (206, format!("{first}-{last}"), file.slice(first..=last)),
            false => (416, "*".to_owned(), Bytes::new()),
        };
        let reply = Response::builder()
            .status(status)
            .header(
                "content-encoding",
                if status == 206 { coding } else { "identity" },
            )
            .header("content-range", format!("bytes {range}/{total}"));
        std::future::ready(reply.body(full(body)).unwrap())
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    (upstream, sidecar)
}

async fn fetch(client: &reqwest::Client, header: &str, range: &str) -> (u16, String, Bytes) {
    let response = client.get(API).header(header, range).send().await.unwrap();
    let described = response
        .headers()
        .get("content-range")
        .map_or("", |value| value.to_str().unwrap());
    (
        response.status().as_u16(),
        described.to_owned(),
        response.bytes().await.unwrap(),
    )
}

fn around(middle: &str) -> String {
    format!("{0}{middle}{0}", ".".repeat(2000))
}

#[tokio::test]
async fn an_echo_is_masked_and_counted_however_it_is_cut() {
    let (_upstream, sidecar) = serving(around(KEY).as_bytes(), usize::MAX).await;
    let expected = around(&"*".repeat(KEY.len()));
    let client = sidecar.client();
    for header in ["range", "x-ms-range"] {
        for at in 1995..2030 {
            for (range, part) in [
                (format!("{at}-{at}"), &expected[at..=at]),
                (format!("0-{at}"), &expected[..=at]),
                (format!("{at}-"), &expected[at..]),
                (format!("-{at}"), &expected[expected.len() - at..]),
            ] {
                assert_eq!(
                    fetch(&client, header, &format!("bytes={range}")).await.2,
                    part,
                    "{range}"
                );
            }
        }
    }
    assert_eq!(sidecar.audit(1).await[0]["scrubbed"], 1);
}

#[tokio::test]
async fn a_range_that_we_cannot_widen_brings_the_whole_or_a_refusal() {
    let (_upstream, sidecar) = serving(around(KEY).as_bytes(), usize::MAX).await;
    let client = sidecar.client();
    for range in ["bytes=0-2010,2011-", "bytes = 0-2010", "bytes=0-2010,"] {
        let (status, _, body) = fetch(&client, "range", range).await;
        assert_eq!(
            (status, body),
            (200, around(&"*".repeat(KEY.len())).into()),
            "{range}"
        );
    }
    for request in [
        client.get(API).header("range", "octets=0-2010"),
        client.put(API).header("range", "bytes=0-2010"),
    ] {
        refused(request.send().await.unwrap(), 502, "upstream_unreachable").await;
    }
}

#[tokio::test]
async fn a_server_that_caps_its_ranges_cannot_be_made_to_split_an_echo() {
    let (_upstream, sidecar) = serving(around(KEY).as_bytes(), 1500).await;
    let client = sidecar.client();
    for first in (0..2020).step_by(10) {
        let body = fetch(&client, "range", &format!("bytes={first}-")).await.2;
        assert!(body.iter().all(|byte| b".*".contains(byte)), "from {first}");
    }
    let mut fetched = Vec::new();
    while fetched.len() < around(KEY).len() {
        let (status, described, body) =
            fetch(&client, "range", &format!("bytes={}-", fetched.len())).await;
        let range = format!(
            "bytes {}-{}/4026",
            fetched.len(),
            fetched.len() + body.len() - 1
        );
        assert_eq!((status, described), (206, range));
        fetched.extend(body);
    }
    assert_eq!(
        String::from_utf8(fetched).unwrap(),
        around(&"*".repeat(KEY.len()))
    );
}

#[tokio::test]
async fn a_ranged_download_gets_exactly_what_it_asked_for_on_one_connection() {
    let mut file = vec![0; 300_000];
    fastrand::Rng::with_seed(1).fill(&mut file);
    let (upstream, sidecar) = serving(&file, usize::MAX).await;
    let mut requests = 0;
    for client in sidecar.clients() {
        for (range, first, last) in [
            ("0-0", 0, 0),
            ("100-199999", 100, 199_999),
            ("299990-", 299_990, 299_999),
            ("250000-999999", 250_000, 299_999),
            ("-22", 299_978, 299_999),
            ("-999999", 0, 299_999),
        ] {
            let (status, described, body) =
                fetch(&client, "range", &format!("bytes={range}")).await;
            assert_eq!(
                (status, described),
                (206, format!("bytes {first}-{last}/300000"))
            );
            assert!(body == file[first..=last], "{range}");
            requests += 1;
        }
    }
    assert!(
        upstream.connections() < requests / 2,
        "{}",
        upstream.connections()
    );
    for past_the_end in ["bytes=300000-", "bytes=900000-900001", "bytes=-0"] {
        let reply = fetch(&sidecar.client(), "range", past_the_end).await;
        assert_eq!(
            reply,
            (416, "bytes */300000".to_owned(), Bytes::new()),
            "{past_the_end}"
        );
    }
}

#[tokio::test]
async fn the_margin_on_each_side_is_12_to_24_times_the_secret() {
    let upstream = Upstream::start().await;
    for length in [21, 22, 100] {
        let home = Home::with(&file_with(&upstream, RULE, "")).set("KEY", &KEY.repeat(4)[..length]);
        fetch(&home.serve().await.client(), "range", "bytes=10000-10000").await;
        let asked = upstream.header("range").remove(0);
        let (first, last) = asked
            .strip_prefix("bytes=")
            .unwrap()
            .split_once('-')
            .unwrap();
        for end in [first, last] {
            let margin = end.parse::<usize>().unwrap().abs_diff(10_000);
            assert!(
                (12 * length..=24 * length).contains(&margin),
                "{length}: {asked}"
            );
        }
    }
}

/// Answers every request with `body` and these headers.
async fn always(status: u16, headers: &'static [(&str, &str)], body: String) -> Upstream {
    Upstream::answering(tls(HTTP1), move |_| {
        let reply = headers
            .iter()
            .fold(Response::builder(), |reply, (name, value)| {
                reply.header(*name, *value)
            });
        std::future::ready(reply.status(status).body(full(body.clone())).unwrap())
    })
    .await
}

#[tokio::test]
async fn a_server_that_ignores_the_range_gets_its_whole_file_through() {
    let upstream = always(200, &[("content-range", "bytes 0-3999/4000")], around("")).await;
    let (status, _, body) = fetch(
        &sidecar_for(&upstream).await.client(),
        "range",
        "bytes=1000-",
    )
    .await;
    assert_eq!((status, body), (200, around("").into()));
}

#[tokio::test]
async fn a_range_of_a_file_of_unknown_length_does_not_end_in_most_of_an_echo() {
    let upstream = always(
        206,
        &[("content-range", "bytes 0-29/*")],
        format!("echo {}", &KEY[..25]),
    )
    .await;
    let body = fetch(&sidecar_for(&upstream).await.client(), "range", "bytes=0-")
        .await
        .2;
    assert_eq!(body, format!("echo {}", "*".repeat(25)));
}

#[tokio::test]
async fn a_stored_files_own_coding_is_no_obstacle_to_a_request_that_carried_no_key() {
    for (status, headers) in [
        (200, &[("content-encoding", "aws-chunked")][..]),
        (
            206,
            &[
                ("content-encoding", "gzip"),
                ("content-range", "bytes 0-3/4"),
            ],
        ),
    ] {
        let upstream = always(status, headers, "file".to_owned()).await;
        let rule = "{destination: api.example.com, credentialRef: key, paths: ['/v1/**']}";
        let sidecar = Home::with(&file_with(&upstream, rule, "")).serve().await;
        let reply = fetch(&sidecar.client(), "range", "bytes=0-").await;
        assert_eq!((reply.0, reply.2), (status, "file".into()));
    }
}

#[tokio::test]
async fn a_range_of_a_compressed_file_keeps_its_bytes_and_stops_short_of_an_echo() {
    let mut random = fastrand::Rng::with_seed(3);
    let text: Vec<u8> = (0..900_000)
        .map(|_| random.alphanumeric() as u8 | 1)
        .collect();
    for coding in ["gzip", "br", "zstd"] {
        let file = compress(coding, &[&text]).concat();
        let (_upstream, sidecar) = serving_coded(&file, usize::MAX, coding).await;
        let end = file.len();
        for (range, part) in [
            ("0-9", 0..10),
            ("5000-5999", 5000..6000),
            ("400000-", 400_000..end),
            ("-7", end - 7..end),
        ] {
            let (status, _, body) =
                fetch(&sidecar.client(), "range", &format!("bytes={range}")).await;
            assert!(status == 206 && body == file[part], "{coding} {range}");
        }

        let pieces = compress(coding, &[&text[..9000], b"\n", KEY.as_bytes()]);
        let (_upstream, sidecar) = serving_coded(&pieces.concat(), usize::MAX, coding).await;
        let at = pieces[0].len() + pieces[1].len() + 10;
        let request = sidecar
            .client()
            .get(API)
            .header("range", format!("bytes={at}-{at}"));
        assert!(
            async { request.send().await?.bytes().await }.await.is_err(),
            "{coding}"
        );
    }
}
