//! Ways to end an answer early, with a status that the client gets as it would any other.

use std::{
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use tonic::{Status, body::Body};

/// Passes each chunk through `check`, and ends at its first error. `check` lives for as long as the body.
pub fn checked(body: Body, check: impl FnMut(Bytes) -> Result<Bytes, Status> + Send + Unpin + 'static) -> Body {
    Body::new(Checked { body, check })
}

/// Ends with the status that `end` gives, once the body has nothing ready.
pub fn until(mut body: Body, end: impl Future<Output = Status> + Send + 'static) -> Body {
    if body.is_end_stream() {
        return body;
    }
    Body::new(StreamBody::new(async_stream::stream! {
        let mut end = pin!(end);
        let status = loop {
            tokio::select! {
                biased;
                frame = body.frame() => match frame {
                    Some(frame) => yield frame,
                    None => return,
                },
                status = &mut end => break status,
            }
        };
        yield trailers(&status);
    }))
}

fn trailers(status: &Status) -> Result<Frame<Bytes>, Status> {
    let mut trailers = HeaderMap::new();
    status.add_header(&mut trailers)?;
    Ok(Frame::trailers(trailers))
}

struct Checked<F> {
    body: Body,
    check: F,
}

impl<F: FnMut(Bytes) -> Result<Bytes, Status> + Unpin> http_body::Body for Checked<F> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(frame) = ready!(Pin::new(&mut self.body).poll_frame(context)) else { return Poll::Ready(None) };
        Poll::Ready(Some(match frame?.into_data().map(&mut self.check) {
            Ok(Ok(chunk)) => Ok(Frame::data(chunk)),
            Ok(Err(status)) => {
                self.body = Body::empty();
                trailers(&status)
            }
            Err(trailers) => Ok(trailers),
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
