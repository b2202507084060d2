import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.*;
import java.util.concurrent.*;
import org.apache.kafka.clients.admin.*;
import org.apache.kafka.clients.consumer.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.*;
import org.apache.kafka.common.acl.*;
import org.apache.kafka.common.quota.*;
import org.apache.kafka.common.resource.*;
import org.apache.kafka.common.serialization.*;

/** Kafka's own clients, driven by one JSON command per line. Bytes travel as base64. */
public class JavaClient {
  static final ObjectMapper JSON = new ObjectMapper();
  static final Map<String, KafkaProducer<byte[], byte[]>> producers = new ConcurrentHashMap<>();
  static String brokers;
  static Admin admin;

  public static void main(String[] args) throws Exception {
    brokers = args[0];
    admin = Admin.create(settings(JSON.createObjectNode()));
    var threads = Executors.newCachedThreadPool();
    var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    for (String line; (line = input.readLine()) != null; ) {
      JsonNode command = JSON.readTree(line);
      threads.submit(() -> answer(command));
    }
    Runtime.getRuntime().halt(0);
  }

  static Object answer(JsonNode command) throws Exception {
    var reply = new HashMap<String, Object>(Map.of("id", command.get("id")));
    try {
      reply.put("result", run(command));
    } catch (Throwable error) {
      reply.put("error", error.toString());
    }
    System.out.println(JSON.writeValueAsString(reply));
    return null;
  }

  static Object run(JsonNode c) throws Exception {
    String topic = c.path("topic").asText();
    var partition = new TopicPartition(topic, c.path("partition").asInt());
    var producer = producers.get(c.path("producer").asText());
    switch (c.get("do").asText()) {
      case "createTopic" -> {
        var created = new NewTopic(topic, c.get("partitions").asInt(), (short) c.get("replicas").asInt());
        var config = new HashMap<String, String>();
        c.path("config").properties().forEach(entry -> config.put(entry.getKey(), entry.getValue().asText()));
        admin.createTopics(List.of(created.configs(config))).all().get();
      }
      case "deleteTopic" -> admin.deleteTopics(List.of(topic)).all().get();
      case "topics" -> { return admin.listTopics().names().get(); }
      case "groups" -> { return admin.listGroups().all().get().stream().map(GroupListing::groupId).toList(); }
      case "growTopic" ->
        admin.createPartitions(Map.of(topic, NewPartitions.increaseTo(c.get("partitions").asInt()))).all().get();
      case "deleteBefore" ->
        admin.deleteRecords(Map.of(partition, RecordsToDelete.beforeOffset(c.get("offset").asLong()))).all().get();
      case "layout" -> {
        return admin.describeTopics(List.of(topic)).allTopicNames().get().get(topic).partitions().stream()
          .map(p -> Map.of(
            "leader", p.leader() == null ? -1 : p.leader().id(),
            "replicas", p.replicas().stream().map(Node::id).toList(),
            "inSync", p.isr().size()))
          .toList();
      }
      case "lead" -> {
        var replicas = new ArrayList<Integer>();
        c.get("replicas").forEach(id -> replicas.add(id.asInt()));
        var change = Optional.of(new NewPartitionReassignment(replicas));
        admin.alterPartitionReassignments(Map.of(partition, change)).all().get();
        admin.electLeaders(ElectionType.PREFERRED, Set.of(partition)).partitions().get();
      }
      case "offsets" -> {
        var offsets = new TreeMap<String, Long>();
        admin.listConsumerGroupOffsets(c.get("group").asText()).partitionsToOffsetAndMetadata().get()
          .forEach((at, entry) -> offsets.put(at.topic() + ":" + at.partition(), entry.offset()));
        return offsets;
      }
      case "commit" -> {
        var offset = Map.of(partition, new OffsetAndMetadata(c.get("offset").asLong()));
        admin.alterConsumerGroupOffsets(c.get("group").asText(), offset).all().get();
      }
      case "allow" -> {
        var type = ResourceType.fromString(c.get("type").asText());
        var resource = new ResourcePattern(type, c.get("prefix").asText(), PatternType.PREFIXED);
        var operation = AclOperation.fromString(c.get("operation").asText());
        var entry = new AccessControlEntry("User:" + c.get("user").asText(), "*", operation, AclPermissionType.ALLOW);
        admin.createAcls(List.of(new AclBinding(resource, entry))).all().get();
      }
      case "limitWrites" -> {
        var client = new ClientQuotaEntity(Map.of(ClientQuotaEntity.CLIENT_ID, c.get("client").asText()));
        var rate = new ClientQuotaAlteration.Op("producer_byte_rate", c.get("bytesPerSecond").asDouble());
        admin.alterClientQuotas(List.of(new ClientQuotaAlteration(client, List.of(rate)))).all().get();
      }
      case "producer" -> {
        producer = new KafkaProducer<>(settings(c), new ByteArraySerializer(), new ByteArraySerializer());
        if (c.path("config").has("transactional.id")) producer.initTransactions();
        producers.put(c.get("producer").asText(), producer);
      }
      case "beginTransaction" -> producer.beginTransaction();
      case "commitTransaction" -> producer.commitTransaction();
      case "abortTransaction" -> producer.abortTransaction();
      case "send" -> { return send(producer, topic, c.get("records")); }
      case "read" -> { return read(topic, c); }
      default -> throw new IllegalArgumentException(c.get("do").asText());
    }
    return null;
  }

  static List<Integer> send(KafkaProducer<byte[], byte[]> producer, String topic, JsonNode records) throws Exception {
    var sent = new ArrayList<Future<RecordMetadata>>();
    for (JsonNode r : records) {
      Integer partition = r.has("partition") ? r.get("partition").asInt() : null;
      Long timestamp = r.has("timestamp") ? r.get("timestamp").asLong() : null;
      var record = new ProducerRecord<>(topic, partition, timestamp, bytes(r.get("key")), bytes(r.get("value")));
      for (JsonNode header : r.get("headers")) record.headers().add(header.get(0).asText(), bytes(header.get(1)));
      sent.add(producer.send(record));
    }
    producer.flush();
    var partitions = new ArrayList<Integer>();
    for (var each : sent) partitions.add(each.get().partition());
    return partitions;
  }

  /** Everything that is in the topic now, at the isolation level of the command's settings. */
  static List<Object> read(String topic, JsonNode c) {
    var rows = new ArrayList<Object>();
    var consumer = new KafkaConsumer<>(settings(c), new ByteArrayDeserializer(), new ByteArrayDeserializer());
    try (consumer) {
      var all = consumer.partitionsFor(topic).stream().map(p -> new TopicPartition(topic, p.partition())).toList();
      consumer.assign(all);
      consumer.seekToBeginning(all);
      var ends = consumer.endOffsets(all);
      while (all.stream().anyMatch(p -> consumer.position(p) < ends.get(p))) {
        for (var r : consumer.poll(Duration.ofMillis(20))) {
          var headers = new ArrayList<Object>();
          r.headers().forEach(header -> headers.add(Arrays.asList(header.key(), header.value())));
          rows.add(Arrays.asList(r.partition(), r.offset(), r.timestamp(), r.key(), r.value(), headers));
        }
      }
    }
    return rows;
  }

  static byte[] bytes(JsonNode text) {
    return text.isNull() ? null : Base64.getDecoder().decode(text.asText());
  }

  static Properties settings(JsonNode c) {
    var settings = new Properties();
    settings.put("bootstrap.servers", brokers);
    settings.put("enable.metrics.push", "false");
    settings.put("retry.backoff.ms", "20");
    c.path("config").properties().forEach(entry -> settings.put(entry.getKey(), entry.getValue().asText()));
    return settings;
  }
}
