//! What is served at which path.

use std::str::FromStr;

use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue, LOCATION};
use hyper::{Response, StatusCode, Uri};

use crate::layout::Page;
use crate::metrics;
use crate::pages::{
    address, alarms, anchoring, blocks, mempool, offers, overview, peers, pools, search, swap,
    swaps, transaction,
};
use crate::services::{PageError, Result, Services};

pub const PLAIN_TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";

pub async fn answer(services: &Services, uri: &Uri) -> Response<String> {
    route(services, uri).await.unwrap_or_else(|failure| {
        let (status, title) = match failure {
            PageError::NotFound(_) => (StatusCode::NOT_FOUND, "Not found"),
            PageError::BadRequest(_) => (StatusCode::BAD_REQUEST, "Not understood"),
            PageError::Unavailable(..) => (StatusCode::SERVICE_UNAVAILABLE, "No answer"),
        };
        reply(status, HTML, Page::message(title, &failure.to_string()).render(&services.network))
    })
}

async fn route(services: &Services, uri: &Uri) -> Result<Response<String>> {
    let query = Query(uri.query().unwrap_or_default());
    let path: Vec<&str> = uri.path().split('/').filter(|part| !part.is_empty()).collect();
    let at = || query.number("at").map(Option::unwrap_or_default);
    let page = match path[..] {
        [] => overview::page(services, query.text("paused").is_none()).await,
        ["blocks"] => blocks::list(services, query.number("to")?).await?,
        ["block", name] => blocks::page(services, name, at()?).await?,
        ["tx", txid] => transaction::page(services, txid, at()?).await?,
        ["address", text] => address::page(services, text, query.token()?).await?,
        ["mempool"] => mempool::page(services, query.token()?).await?,
        ["pools"] => pools::list(services, at()?).await?,
        ["pool", id] => pools::page(services, id).await?,
        ["anchoring"] => anchoring::page(services, query.token()?).await?,
        ["swaps"] => swaps::list(services, at()?).await?,
        ["swap", id] => swap::page(services, id).await?,
        ["offers"] => offers::page(services).await?,
        ["peers"] => peers::page(services).await?,
        ["alarms"] => alarms::page(services).await,
        ["search"] => {
            return redirect(search::find(services, &query.text("q").unwrap_or_default()).await?);
        }
        ["metrics"] => {
            let text = metrics::render(&services.network, &services.survey().await);
            return Ok(reply(StatusCode::OK, metrics::CONTENT_TYPE, text));
        }
        ["style.css"] => return Ok(asset("text/css; charset=utf-8", include_str!("style.css"))),
        ["icon.svg"] => return Ok(asset("image/svg+xml", include_str!("icon.svg"))),
        _ => return Err(PageError::NotFound("there is no such page".into())),
    };
    Ok(reply(StatusCode::OK, HTML, page.render(&services.network)))
}

pub fn reply(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<String>,
) -> Response<String> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

fn asset(content_type: &'static str, body: &str) -> Response<String> {
    let mut response = reply(StatusCode::OK, content_type, body);
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("max-age=300"));
    response
}

fn redirect(path: String) -> Result<Response<String>> {
    let location = path.try_into().map_err(|_| PageError::NotFound("that leads nowhere".into()))?;
    let mut response = reply(StatusCode::SEE_OTHER, PLAIN_TEXT, "");
    response.headers_mut().insert(LOCATION, location);
    Ok(response)
}

struct Query<'a>(&'a str);

impl Query<'_> {
    fn text(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.0.as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let number = self.text(name).map(|text| text.parse()).transpose();
        number
            .map_err(|_| PageError::BadRequest(format!("`{name}` must be a whole number in range")))
    }

    /// The node's token for a page of a list.
    fn token(&self) -> Result<Vec<u8>> {
        hex::decode(self.text("page").unwrap_or_default())
            .map_err(|_| PageError::BadRequest("`page` is damaged; start at the first page".into()))
    }
}
