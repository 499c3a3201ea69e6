document.body.append("TigerChat");
