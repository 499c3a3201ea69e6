/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";
import { roomPath } from "../../app/cli/client/http-client.ts";
import { roomNamed } from "../../net/ids.ts";
import { formatBytes } from "../format.ts";
import { ActionButton, Field, Form, Nonce, Search, Submit } from "../forms.tsx";
import { Badge, Card, Empty, Live, More, Time } from "../parts.tsx";
import { link, type View } from "../view.ts";
import { RoomHeading } from "./room-heading.tsx";

interface Message {
  readonly id: string;
  readonly op: number;
  readonly author: string;
  readonly body: string;
  readonly timestamp: string;
  readonly parent_id: string | null;
  readonly edited_at: string | null;
  readonly deleted: boolean;
  readonly long_text?: { readonly size: number };
  readonly attachments: { readonly name: string; readonly size: number }[];
  readonly reactions: { readonly emoji: string; readonly count: number }[];
}

const Row: FC<Message> = (message) => (
  <li id={`message-${message.op}`}>
    <div>
      <p class="byline">
        <a href={link("/admin/user", { user: message.author })}>{message.author}</a>
        <Time at={message.timestamp} />
        {message.parent_id && <span>reply</span>}
        {message.edited_at && !message.deleted && <span>edited</span>}
      </p>
      <p class={message.deleted ? "body muted" : "body"} dir="auto">
        {message.deleted ? "This message was deleted." : message.body}
      </p>
      <span class="badges">
        {message.long_text && (
          <Badge tone="plain">{formatBytes(message.long_text.size)} in all</Badge>
        )}
        {message.attachments.map(({ name, size }) => (
          <Badge tone="plain">
            {name} · {formatBytes(size)}
          </Badge>
        ))}
        {message.reactions.map(({ emoji, count }) => (
          <Badge tone="plain">
            {emoji} {count}
          </Badge>
        ))}
      </span>
    </div>
    {message.deleted || (
      <ActionButton
        action="delete"
        hidden={{ id: message.id }}
        label="Delete"
        of={`message ${message.op}`}
        confirm={`Delete this message from ${message.author} for everyone? Its text can't be brought back.`}
        isDanger
      />
    )}
  </li>
);

export const room: View = {
  path: "/admin/room",
  section: "/admin/rooms",
  title: (query) => query("room") || "Room",
  async render({ api, admin, query, isCutOff }) {
    const { name } = roomNamed(query("room"));
    const [q, before] = [query("q"), query("before")];
    const { messages, next } = await api.get<{ messages: Message[]; next: number | null }>(
      link(`${roomPath(name)}/messages`, { limit: 30, q, before, stale: String(isCutOff) }),
    );
    const list = (
      <>
        {messages.length > 0 ? (
          <ol class="messages">
            {messages.map((message) => (
              <Row {...message} />
            ))}
          </ol>
        ) : (
          <Empty icon="chat" title={q ? "No message matches" : "No messages"}>
            {q ? "Try fewer words." : "They appear here as they are sent."}
          </Empty>
        )}
        <More href={next ? link("/admin/room", { room: name, q, before: next }) : undefined}>
          {q ? "Search further back" : "Older messages"}
        </More>
      </>
    );
    return (
      <>
        <RoomHeading room={name} tab="/admin/room" />
        <Card>
          <Form action="send">
            <Nonce name="nonce" />
            <Field label="Message" name="body" required isWide />
            <Field label="Send as" name="author" value={admin} required />
            <Submit>Send</Submit>
          </Form>
        </Card>
        <Card
          title={q ? "Matching messages" : before ? "Older messages" : "Latest messages"}
          aside={<Search label="Find a message" name="q" value={q} hidden={{ room: name }} />}
        >
          {q || before ? list : <Live id="messages">{list}</Live>}
        </Card>
      </>
    );
  },
  actions: {
    async send({ api, query, record }, form) {
      const message = { body: form("body"), author: form("author") };
      // Sending the same again after an unknown outcome stores it once; other text is another message.
      const key = Bun.SHA256.hash(form("nonce") + message.body, "hex");
      await api.call("POST", `${roomPath(query("room"))}/messages`, message, key);
      record("sendMessage", { room: query("room"), author: message.author });
      return undefined;
    },
    async delete({ api, query }, form) {
      const id = encodeURIComponent(form("id"));
      await api.call("DELETE", `${roomPath(query("room"))}/messages/${id}`);
      return { notice: "The message is deleted." };
    },
  },
};
