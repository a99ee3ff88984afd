//! QR codes as inline SVG.

use maud::{Markup, html};
use qrcode::{Color, QrCode};

/// The light border that a scanner needs, in modules.
const QUIET_ZONE: usize = 4;

/// Absent if the text is too long for a QR code.
pub fn draw(text: &str) -> Option<Markup> {
    let code = QrCode::new(text).ok()?;
    let (width, side) = (code.width(), code.width() + 2 * QUIET_ZONE);
    let modules = code.into_colors().into_iter().enumerate();
    let path: String = modules
        .filter(|(_, color)| *color == Color::Dark)
        .map(|(at, _)| format!("M{} {}h1v1h-1z", at % width + QUIET_ZONE, at / width + QUIET_ZONE))
        .collect();
    Some(html! {
        svg.qr viewBox={ "0 0 " (side) " " (side) } role="img" aria-label="QR code" {
            path d=(path) {}
        }
    })
}
