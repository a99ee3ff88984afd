//! What needs the operator, and which services answer.

use maud::{Markup, html};

use crate::health::{Health, Notice};
use crate::layout::Page;
use crate::services::Services;
use crate::widgets::{Tone, badge, card, sentence};

pub async fn page(services: &Services) -> Page {
    let health = Health::read(services).await;
    let notices = health.notices(&services.network);
    let body = html! {
        @if notices.is_empty() { p.notice.good { "No alarms and no warnings." } }
        (banners(&notices))
        (self::services(&health))
    };
    Page::new("Alarms", body)
}

pub fn banners(notices: &[Notice]) -> Markup {
    html! {
        @for notice in notices {
            p.notice.(notice.severity.name()) {
                strong { (notice.service.name()) " " (notice.severity.name()) }
                (sentence(&notice.message)) " "
                span.id { (notice.kind) }
            }
        }
    }
}

pub fn services(health: &Health) -> Markup {
    let body = html! {
        p.services {
            @for (service, failure) in health.services() {
                span {
                    (service.name()) " "
                    @if failure.is_none() {
                        (badge(Tone::Good, "up"))
                    } @else {
                        (badge(Tone::Alarm, "down"))
                    }
                }
            }
        }
    };
    card("Services", body)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::health::Severity;
    use crate::layout::tests::{MARKUP, assert_inert};
    use crate::services::Service;

    #[test]
    fn a_message_stays_text() {
        let (kind, message) = (MARKUP.into(), MARKUP.into());
        let notice = Notice { severity: Severity::Alarm, service: Service::Bridge, kind, message };
        assert_inert(&banners(&[notice]).0);
    }
}
