// The token lives as long as this tab, and travels only in a header.
import { request } from "./dom.js";

export const hasToken = () => sessionStorage.getItem("token") !== null;
export const forgetToken = () => sessionStorage.removeItem("token");
// A header takes only bytes, so a token that is not ASCII goes as its UTF-8.
export const keepToken = (text) => sessionStorage.setItem("token", String.fromCharCode(...new TextEncoder().encode(text.trim())));

// An error has a `status` if the pool answered.
export async function call(path, { method = "GET", body, timeoutMs } = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { ...(token !== null && { Authorization: `Bearer ${token}` }), ...(body && { "Content-Type": "application/json" }) };
  const response = await request(path, { method, headers, body: JSON.stringify(body), cache: "no-store" }, timeoutMs);
  if (response.ok) return response;
  const isWrongToken = response.status === 401 && token !== null;
  if (isWrongToken && token === sessionStorage.getItem("token")) forgetToken();
  const { detail } = await response.json().catch(() => ({}));
  const message = isWrongToken ? "That is not this pool's token." : detail ?? `HTTP status ${response.status}`;
  throw Object.assign(new Error(message), { status: response.status, isWrongToken });
}

export const read = async (path) => (await call(path)).json();
