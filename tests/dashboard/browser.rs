//! The pages in a real browser. It leaves a screenshot of each in `target/tmp/dashboard`.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde_json::json;

use super::Story;
use super::chromium::Chromium;
use super::http::Site;
use crate::harness::text;
use crate::swaps::start;

#[test]
fn the_pages_fit_a_phone_stay_live_and_take_a_search() {
    let Some(mut browser) = Chromium::start() else {
        // Not `eprintln!`, which the test runner would hide.
        writeln!(io::stderr(), "SKIPPED the dashboard's browser test: no `chromium` on the PATH")
            .ok();
        return;
    };
    let Story { net, site, payee, payment, pool, swap, .. } = &Story::play(3);
    let url = |path: &str| format!("http://{}/{path}", site.address);
    let pages = [
        "?paused".into(),
        "blocks".into(),
        "block/1".into(),
        format!("tx/{payment}"),
        format!("address/{payee}"),
        "mempool".into(),
        "pools".into(),
        format!("pool/{pool}"),
        "anchoring".into(),
        "swaps".into(),
        format!("swap/{}", text(&swap["id"])),
        "peers".into(),
        "alarms".into(),
    ];
    let name = |path: &str| path.split('/').next().unwrap().replace("?paused", "overview");
    let mut pages = Vec::from(pages.map(|path| (name(&path), url(&path))));

    // Only a taker has offers to show, and a payment to ask for.
    let (takers, _dashboard) = Site::serve(&net.node(1));
    let unpaid = start(&net.node(1), "buy --btc 0.01 --external");
    takers.await_parts("/offers", &["best first"]);
    for (name, path) in [("offers", "offers".into()), ("payment", format!("swap/{unpaid}"))] {
        pages.push((name.into(), format!("http://{}/{path}", takers.address)));
    }
    for (screen, width, scheme, background) in [
        ("desktop", 1200, "light", "rgb(244, 245, 249)"),
        ("phone", 360, "dark", "rgb(14, 16, 23)"),
    ] {
        let size =
            json!({"width": width, "height": 740, "deviceScaleFactor": 1, "mobile": width < 600});
        browser.call("Emulation.setDeviceMetricsOverride", size);
        let scheme = json!([{"name": "prefers-color-scheme", "value": scheme}]);
        browser.call("Emulation.setEmulatedMedia", json!({"features": scheme}));
        for (name, url) in &pages {
            browser.open(url);
            assert_eq!(
                browser.evaluate("getComputedStyle(document.body).backgroundColor"),
                background
            );
            assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), width, "{url}");
            screenshot(&mut browser, &format!("{screen}-{name}.png"), width);
        }
    }

    browser.open(&url(""));
    browser.wait("(scrollTo(0, 200), scrollY == 200)");
    let tip = net.regtest("generate 1")["tip"].take();
    browser.wait(&format!("document.querySelector('svg a[href$=\"{}\"]')", text(&tip)));
    browser.wait("scrollY == 200");

    browser
        .wait("(document.querySelector('a.search')?.click(), document.activeElement.name == 'q')");
    browser.call("Input.insertText", json!({"text": payment}));
    browser.call("Input.dispatchKeyEvent", json!({"type": "char", "text": "\r"}));
    browser.wait(&format!("location.pathname == '/tx/{payment}'"));
    browser.complaints.retain(|complaint| complaint["source"] == "security");
    assert_eq!(json!(browser.complaints), json!([]));
}

fn screenshot(browser: &mut Chromium, name: &str, width: u32) {
    let height = browser.evaluate("document.body.scrollHeight");
    let clip = json!({"x": 0, "y": 0, "width": width, "height": height, "scale": 1});
    let shot = browser
        .call("Page.captureScreenshot", json!({"clip": clip, "captureBeyondViewport": true}));
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("dashboard");
    fs::create_dir_all(&dir).unwrap();
    fs::write(dir.join(name), BASE64_STANDARD.decode(text(&shot["data"])).unwrap()).unwrap();
}
