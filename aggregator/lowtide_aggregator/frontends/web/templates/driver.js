// The gateway keeps no wishes, so the phone remembers the last that it sent.

const key = "wishes " + location.pathname;

function remember() {
  const sent = document.querySelector("[data-remember]")?.dataset.remember;
  if (sent) localStorage.setItem(key, sent);
  const last = localStorage.getItem(key);
  const line = document.getElementById("remembered");
  line.hidden = !last;
  line.textContent = `Last sent from this phone: ${last}.`;
}

document.addEventListener("refreshed", remember);
remember();
