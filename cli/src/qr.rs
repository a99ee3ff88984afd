//! QR codes for a terminal.
//!
//! A code is drawn as plain text, so that it passes through a report like any other. Its colours are
//! added only as it is printed.

use qrcode::QrCode;
use qrcode::render::unicode::Dense1x2;

const BLOCKS: [char; 3] = ['█', '▀', '▄'];
/// These two are beyond the 16 colours that a terminal's theme redefines.
const WHITE_ON_BLACK: &str = "\x1b[38;5;231;48;5;16m";
const RESET: &str = "\x1b[0m";

/// The code with its quiet zone, two rows of modules to a line, or `None` if `text` is too long.
/// The light modules are the inked ones, so that it is right on a dark screen even without colours.
pub fn draw(text: &str) -> Option<String> {
    let code = QrCode::new(text).ok()?;
    Some(code.render().dark_color(Dense1x2::Light).light_color(Dense1x2::Dark).build())
}

/// Gives each code in `text` colours of its own. A light screen would otherwise show it inverted,
/// which not every wallet can scan.
pub fn paint(text: &str) -> String {
    let paint_line = |line: &str| {
        if line.starts_with(BLOCKS) && line.chars().all(|c| c == ' ' || BLOCKS.contains(&c)) {
            format!("{WHITE_ON_BLACK}{line}{RESET}")
        } else {
            line.to_owned()
        }
    };
    Vec::from_iter(text.split('\n').map(paint_line)).join("\n")
}

#[cfg(test)]
pub mod tests {
    use qrcode::Color;

    use super::*;

    const QUIET_ZONE: usize = 4;

    /// Reads the code in `text` as a camera sees it in white on black, and compares every module.
    #[track_caller]
    pub fn assert_shows_code_of(text: &str, contents: &str) {
        let lines = text.lines().filter(|line| line.starts_with(BLOCKS));
        let lit = |line: &str, half| Vec::from_iter(line.chars().map(|c| c == '█' || c == half));
        let seen = Vec::from_iter(lines.flat_map(|line| [lit(line, '▀'), lit(line, '▄')]));

        let code = QrCode::new(contents).unwrap();
        let (side, inner) = (code.width() + 2 * QUIET_ZONE, QUIET_ZONE..QUIET_ZONE + code.width());
        let is_light = |x, y| {
            !(inner.contains(&x) && inner.contains(&y))
                || code[(x - QUIET_ZONE, y - QUIET_ZONE)] == Color::Light
        };
        let row = |y| Vec::from_iter((0..side).map(|x| is_light(x, y)));
        // A side is odd, so half of the last line is left over.
        assert_eq!(seen.len(), side + 1, "{text}");
        assert_eq!(seen[..side], Vec::from_iter((0..side).map(row)), "{text}");
    }

    #[test]
    fn a_code_has_a_quiet_zone_and_fits_80_columns() {
        let uri = format!("bitcoin:bcrt1p{}?amount=20999999.99999999", "q7".repeat(29));
        let code = draw(&uri).unwrap();
        assert_shows_code_of(&code, &uri);
        assert!(code.lines().all(|line| line.chars().count() <= 80));
        assert_eq!(draw(&"x".repeat(4_000)), None);
    }

    #[test]
    fn every_line_of_a_code_is_painted_and_nothing_else() {
        let code = draw("bitcoin:").unwrap();
        let lines = code.lines().map(|line| format!("{WHITE_ON_BLACK}{line}{RESET}\n"));
        let expected = format!("above\n\n{}  \n█ below\n", String::from_iter(lines));
        assert_eq!(paint(&format!("above\n\n{code}\n  \n█ below\n")), expected);
    }
}
