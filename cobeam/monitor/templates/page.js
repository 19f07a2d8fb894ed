async function refresh() {
  try {
    const answer = await fetch("live", {signal: AbortSignal.timeout(20000)});
    if (!answer.ok) throw new Error(answer.statusText);
    const html = await answer.text();
    if (getSelection().isCollapsed) document.querySelector("main").innerHTML = html;
    document.querySelector("#gone").hidden = true;
  } catch {
    document.querySelector("#gone").hidden = false;
  }
  setTimeout(refresh, {{ refresh_ms }});
}
setTimeout(refresh, {{ refresh_ms }});
