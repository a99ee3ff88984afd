//! What needs the operator, and which services answer.

use maud::{Markup, html};
use pulsar_health::{Kind, Notice, Survey, notices};

use crate::layout::Page;
use crate::services::{PageError, Services};
use crate::widgets::{Tone, badge, card, sentence};

pub async fn page(services: &Services) -> Page {
    let survey = services.survey().await;
    let notices = notices(&survey);
    let body = html! {
        @if notices.is_empty() { p.notice.good { "No alarms and no warnings." } }
        (banners(&survey, &notices))
        (self::services(&survey))
    };
    Page::new("Alarms", body)
}

pub fn banners(survey: &Survey, notices: &[Notice]) -> Markup {
    html! {
        @for notice in notices {
            @let severity = notice.kind.severity().name();
            p.notice.(severity) {
                strong { (notice.service) " " (severity) }
                (sentence(&message(survey, notice))) " "
                span.id title=(notice.kind.remedy()) { (notice.name) }
            }
        }
    }
}

/// A service that is down is described in the same words as on the pages that it takes down.
fn message(survey: &Survey, Notice { service, kind, cause, swap, .. }: &Notice) -> String {
    let failure = survey.services().find(|(it, _)| it == service).and_then(|(_, failure)| failure);
    match (failure, swap, kind) {
        (Some(status), ..) => PageError::Unavailable(*service, status.message().into()).to_string(),
        (_, Some(id), _) => format!("swap {id}: {cause}"),
        (.., Kind::NotSwapping | Kind::SwappingDelayed) => format!("no swap can start: {cause}"),
        _ => cause.clone(),
    }
}

pub fn services(survey: &Survey) -> Markup {
    let body = html! {
        p.services {
            @for (service, failure) in survey.services() {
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
pub mod tests {
    use pulsar_health::Service;

    use super::*;
    use crate::layout::tests::{MARKUP, assert_inert};

    pub fn healthy() -> Survey {
        Survey {
            node: Ok(Default::default()),
            pools: Vec::new(),
            anchor: Ok(Default::default()),
            bridge: Ok(Default::default()),
            wallet: Ok(Vec::new()),
        }
    }

    #[test]
    fn a_message_stays_text() {
        let notice = Notice::new(Service::Node, Kind::OtherAlarm, MARKUP);
        assert_inert(&banners(&healthy(), &[Notice { name: MARKUP.into(), ..notice }]).0);
    }
}
